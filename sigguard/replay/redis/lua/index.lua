-- Writing keys, and listing them in the marker, so that an evicted key is known to have existed.
--
-- The list is spread over cells, which are fields of the marker. A key has four cells, named by
-- ever more digits of its hash, and its entry goes in the first that has room. So cells stay short,
-- and there are only as many as are needed. An entry is a space, 12 other digits of the hash, and
-- the key's expiry. A cell is sorted by expiry: its expired entries come first, and make room.
local ENTRY, CELL, LEVELS = 21, 21 * 32, 4
local sub = string.sub
-- A cluster has 256 markers, so each starts with 256 times fewer cells.
local digits = sub(marker, -7) == '}marker' and 0 or 2

local function expiry_at(cell, at)
  return tonumber(sub(cell, at + 13, at + 20), 16)
end

-- Returns whether the key is listed as live, and then the place for its entry: the cell's field,
-- that cell without the entry, and the key's name in it.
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
      return expiry_at(cell, at) >= now, sub(hash, 1, digits + level), others, name
    end
    if not free and (#cell < CELL or level == LEVELS or expiry_at(cell, 1) < now) then
      free = level
    end
    if not cells[level] then break end
  end
  return false, sub(hash, 1, digits + free), cells[free] or '', name
end

-- The place may be given, if nothing has been listed since it was looked up.
local function keep(key, value, expires, field, cell, name)
  if not field then field, cell, name = select(2, look_up(key)) end
  expires = tonumber(expires)
  redis.call('SET', key, value, 'PX', math.max(1, math.floor((expires - now) * 1000)))
  local first, at = 1, #cell + 1
  while first < at and expiry_at(cell, first) < now do first = first + ENTRY end
  while first < at and expiry_at(cell, at - ENTRY) > expires do at = at - ENTRY end
  local expiry = string.format('%08x', math.min(expires, 0xffffffff))
  redis.call('HSET', marker, field, sub(cell, first, at - 1) .. name .. expiry .. sub(cell, at))
end
