-- `begin` and `note` of replay/events.py, where the states are explained. An evicted record is a
-- doubt.
--
-- KEYS: each delivery's event, alias and text. An operation that only notes gives the alias twice.
-- ARGV[2]: for each, the alias, the token and the times.
-- Answers: the verdict's first letter. A note answers "new" or "repeated".
local IN_PROGRESS_SECONDS, SEVERAL_EVENTS, MOST_DELIVERIES = 300, '*', 8
local RECORD = '(%S+) (%S+) (%S+) (%S+)'
local lost_at = lost and born or '-1'

local function later(one, other)
  return tonumber(one) > tonumber(other) and one or other
end

local function note_text(key, alias, at, expires)
  local text = redis.call('GET', key)
  local name, ends = string.match(text or '', '(%S+) (%S+)')
  if not text or tonumber(ends) < at then
    name, ends = not text and look_up(key) and SEVERAL_EVENTS or alias, expires
  end
  if name ~= alias then name = SEVERAL_EVENTS end
  ends = later(ends, expires)
  keep(key, name .. ' ' .. ends, ends)
  return name == SEVERAL_EVENTS
end

local function note(key, started, expires)
  local at, record = tonumber(started), redis.call('GET', key)
  local state, tokens, since, ends = string.match(record or '', RECORD)
  if record and tonumber(ends) >= at then
    if tonumber(ends) < tonumber(expires) then
      keep(key, table.concat({state, tokens, since, expires}, ' '), expires)
    end
    return true
  end
  local is_listed, field, cell, name = look_up(key)
  keep(key, table.concat({'failed', ',', started, expires}, ' '), expires, field, cell, name)
  local was_evicted = is_listed and not record
  return was_evicted or (lost and at - born <= expires - at)
end

local function begin(key, alias_key, text_key, alias, token, started, expires)
  local at = tonumber(started)
  local is_known_text = note_text(text_key, alias, at, expires)
  if key == alias_key then
    return (note(alias_key, started, expires) or is_known_text) and 'repeated' or 'new'
  end

  local record = redis.call('GET', key)
  local state, tokens, since, ends = string.match(record or '', RECORD)
  if not record or tonumber(ends) < at then
    state, tokens, ends = nil, ',', expires
  elseif state == 'succeeded' then
    if tonumber(since) >= tonumber(lost_at) then return 'duplicate' end
  elseif state ~= 'failed' then
    if sub(tokens, -#token - 2) == ',' .. token .. ',' then return state end
    if math.abs(at - since) < IN_PROGRESS_SECONDS then return 'in_progress' end
  end

  local was_noted = note(alias_key, started, expires) or is_known_text
  local verdict = (was_noted or state) and 'repeated' or 'new'
  local unfinished = {}
  for each in string.gmatch(tokens, ',([^,+]+)') do table.insert(unfinished, each) end
  table.insert(unfinished, token)
  tokens = ',' .. table.concat(unfinished, ',', math.max(1, #unfinished - MOST_DELIVERIES + 1)) .. ','
  ends = later(ends, expires)
  keep(key, table.concat({verdict, tokens, later(started, lost_at), ends}, ' '), ends)
  return verdict
end

local answers, first = '', 2
for alias, token, started, expires in string.gmatch(ARGV[2], RECORD) do
  local verdict = begin(KEYS[first], KEYS[first + 1], KEYS[first + 2], alias, token, started, expires)
  answers, first = answers .. sub(verdict, 1, 1), first + 3
end
return reply(answers, newest)
