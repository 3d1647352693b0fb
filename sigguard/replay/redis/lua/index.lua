-- Writing keys, and listing them in the marker, so that an evicted key is known to have existed.
--
-- The list is spread over cells, which are fields of the marker. A key's cells are named by the
-- first 2 to 6 digits of its hash, and its entry goes in the first that has room. An entry is a
-- space, 12 more digits of the hash, and the key's expiry. Expired entries make room for new ones.
local ENTRY, CELL, LEVELS = 21, 21 * 32, 5
local sub = string.sub

local function is_live(cell, at)
  return tonumber(sub(cell, at + 13, at + 20), 16) >= now
end

-- Returns whether the key is listed as live, and the place for its entry.
local function look_up(key)
  local hash = redis.sha1hex(key)
  local name = ' ' .. sub(hash, 29)
  local cells = redis.call('HMGET', marker,
    sub(hash, 1, 2), sub(hash, 1, 3), sub(hash, 1, 4), sub(hash, 1, 5), sub(hash, 1, 6))
  local free
  for level = 1, LEVELS do
    local cell = cells[level] or ''
    local at = string.find(cell, name, 1, true)
    if at then
      local before, after = sub(cell, 1, at + 12), sub(cell, at + ENTRY)
      return is_live(cell, at), {sub(hash, 1, level + 1), before, after}
    end
    if not free and (#cell < CELL or level == LEVELS or not is_live(cell, 1)) then free = level end
    if not cells[level] then break end
  end
  local cell, from = cells[free] or '', 1
  while from < #cell and not is_live(cell, from) do from = from + ENTRY end
  return false, {sub(hash, 1, free + 1), sub(cell, from) .. name, ''}
end

-- A `place` may be given if nothing has been listed since it was looked up.
local function list(key, expires, place)
  place = place or select(2, look_up(key))
  local expiry = string.format('%08x', math.min(math.floor(expires), 0xffffffff))
  redis.call('HSET', marker, place[1], place[2] .. expiry .. place[3])
end

local function keep(key, value, expires, place)
  expires = tonumber(expires)
  redis.call('SET', key, value, 'PX', math.max(1, math.floor((expires - now) * 1000)))
  list(key, expires, place)
end

local function count_write(latest)
  count, own = count + 1, own + 1
  redis.call('HSET', marker, 'count', count, own_field, own, 'newest', latest)
end
