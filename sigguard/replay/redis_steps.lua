-- The Redis store's one script. It checks a shard's marker, and then writes the result of each step
-- whose records are as the step assumed. It knows nothing of claims or events.
--
-- KEYS: the marker, and then each step's keys.
-- ARGV[1] starts with a line of: the marker as the worker last saw it, and when; the field of the
--   worker's own count; the time; and an epoch to use if a new one is needed.
-- A line follows for each step. It starts with the latest signing time among its claims, or "-" if
--   its changes need not last. For each key, three fields follow, each ended by a tab: the assumed
--   value, the new one, and the expiry. An empty value is no key, and an empty expiry stays as it is.
-- The reply has a line about the marker. If that was as assumed, a line follows for each step: "+"
--   if it was written, and otherwise the value of each key, ended by a tab.
local marker, sub = KEYS[1], string.sub
local seen, seen_count, seen_own, seen_dating, seen_at, own_field, clock, fresh, steps =
  string.match(ARGV[1], '(%S*) (%S+) (%S+) (%S*) (%S+) (%S+) (%S+) (%S+)\n(.*)')
local now = tonumber(clock)

-- Has Redis lost writes since this worker last looked? A worker keeps its own count, since others'
-- writes could make up for its lost ones.
local held = redis.call('HMGET', marker, 'epoch', 'count', own_field, 'born', 'lost', 'newest')
local epoch, count, own = held[1], held[2], held[3] or '0'
local born, lost, newest = held[4], held[5], held[6] or '0'

local function about_marker(news)
  return epoch .. ' ' .. count .. ' ' .. own .. ' ' .. lost .. ':' .. born .. ' ' .. newest .. ' ' .. news
end

local has_gone_back = epoch == seen
  and (tonumber(count) < tonumber(seen_count) or tonumber(own) < tonumber(seen_own))
if not epoch or has_gone_back then
  epoch, count, born, lost = fresh, '0', clock, '0'
  redis.call('HSET', marker, 'epoch', epoch, 'count', 0, 'born', born, 'lost', 0, 'newest', newest)
end

-- To a worker that has seen no marker, a new one is a birth and no loss.
if seen ~= '' and seen ~= epoch then
  local is_news = lost ~= '1'
  if tonumber(born) < tonumber(seen_at) then
    -- This marker is an old snapshot's, or a worker with a slow clock has dated it.
    is_news = is_news or redis.call('HMGET', marker, 'after')[1] ~= seen
    born = clock
  end
  lost = '1'
  redis.call('HSET', marker, 'lost', lost, 'born', born, 'after', seen)
  return about_marker(is_news and 'news' or '-')
end
if seen_dating ~= lost .. ':' .. born then return about_marker('-') end

-- The marker lists every live key, so that an evicted one is known to have existed.
--
-- The list is spread over cells, which are fields of the marker. A key has four cells, named by
-- ever more digits of its hash, and its entry goes in the first that has room. So cells stay short,
-- and there are only as many as are needed. An entry is a space, 12 other digits of the hash, and
-- the key's expiry. A cell is sorted by expiry: its expired entries come first, and make room.
local ENTRY, CELL, LEVELS = 21, 21 * 32, 4
-- A cluster has 256 markers, so each starts with 256 times fewer cells.
local digits = sub(marker, -7) == '}marker' and 0 or 2

local function expiry_at(cell, at)
  return tonumber(sub(cell, at + 13, at + 20), 16)
end

-- Returns the place for a key's entry: the cell's field, that cell without the entry, and the key's
-- name in it. Then comes the key's expiry, if it is listed.
local function look_up(key)
  local hash = redis.sha1hex(key)
  local name = ' ' .. sub(hash, 29)
  local cells = redis.call('HMGET', marker, sub(hash, 1, digits + 1), sub(hash, 1, digits + 2),
    sub(hash, 1, digits + 3), sub(hash, 1, digits + 4))
  local free
  for level = 1, LEVELS do
    local cell = cells[level] or ''
    local at = string.find(cell, name, 1, true)
    if at then
      local others = sub(cell, 1, at - 1) .. sub(cell, at + ENTRY)
      return sub(hash, 1, digits + level), others, name, expiry_at(cell, at)
    end
    if not free and (#cell < CELL or level == LEVELS or expiry_at(cell, 1) < now) then
      free = level
    end
    if not cells[level] then break end
  end
  return sub(hash, 1, digits + free), cells[free] or '', name
end

-- Writes or removes a key, and its entry at the place that is given.
local function write(key, value, expires, field, cell, name)
  if value == '' then
    redis.call('DEL', key)
    redis.call('HSET', marker, field, cell)
    return
  end
  redis.call('SET', key, value, 'PX', math.max(1, math.floor((expires - now) * 1000)))
  local first, at = 1, #cell + 1
  while first < at and expiry_at(cell, first) < now do first = first + ENTRY end
  while first < at and expiry_at(cell, at - ENTRY) > expires do at = at - ENTRY end
  local expiry = string.format('%08x', math.min(expires, 0xffffffff))
  redis.call('HSET', marker, field, sub(cell, first, at - 1) .. name .. expiry .. sub(cell, at))
end

local answers, last_key, latest = '', 1, nil
for signed, records in string.gmatch(steps, '(%S+) ([^\n]*)\n') do
  local found, changes, is_as_assumed = '', {}, true
  for assumed, value, expires in string.gmatch(records, '([^\t]*)\t([^\t]*)\t([^\t]*)\t') do
    last_key = last_key + 1
    local key = KEYS[last_key]
    local there, field, cell, name, listed = redis.call('GET', key), nil, nil, nil, nil
    if not there then
      field, cell, name, listed = look_up(key)
      there = listed and listed >= now and 'evicted ' .. listed or ''
    end
    found, is_as_assumed = found .. there .. '\t', is_as_assumed and there == assumed
    if value ~= assumed or expires ~= '' then
      changes[#changes + 1] = {key, value, tonumber(expires), field, cell, name}
    end
  end

  if is_as_assumed then
    local is_rewritten = {}
    for _, change in ipairs(changes) do
      local key, value, expires, field, cell, name = unpack(change, 1, 6)
      if expires then
        if not field or is_rewritten[field] then field, cell, name = look_up(key) end
        write(key, value, expires, field, cell, name)
        is_rewritten[field] = true
      else
        redis.call('SET', key, value, 'KEEPTTL')
      end
    end
    if signed ~= '-' then
      latest = latest or newest
      if tonumber(signed) > tonumber(latest) then latest = signed end
    end
  end
  answers = answers .. (is_as_assumed and '\n+' or '\n' .. found)
end

if latest then
  count, own = string.format('%d', count + 1), string.format('%d', own + 1)
  redis.call('HSET', marker, 'count', count, own_field, own, 'newest', latest)
end
return about_marker('-') .. answers
