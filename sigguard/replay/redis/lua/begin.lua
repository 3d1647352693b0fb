-- `begin` of replay/events.py, where the states are explained. An evicted record is a doubt.
--
-- KEYS: each delivery's event and text. ARGV[2]: for each, the event's id, the token and the times.
-- Answers: the verdict's first letter.
local IN_PROGRESS_SECONDS, SEVERAL_EVENTS = 300, '*'

local function later(one, other)
  return tonumber(one) > tonumber(other) and one or other
end

local function begin(event_key, text_key, id, token, started, expires)
  local at = tonumber(started)
  local text, event = redis.call('GET', text_key), redis.call('GET', event_key)

  local name, text_expires = string.match(text or '', '(%S+) (%S+)')
  if not text or tonumber(text_expires) < at then
    name, text_expires = not text and look_up(text_key) and SEVERAL_EVENTS or id, expires
  end
  if name ~= id then name = SEVERAL_EVENTS end
  text_expires = later(text_expires, expires)
  keep(text_key, name .. ' ' .. text_expires, text_expires)

  local state, holder, since, ends = string.match(event or '', '(%S+) (%S+) (%S+) (%S+)')
  local verdict = 'repeated'
  if not event or tonumber(ends) < at then
    local may_be_lost = lost and at - born <= expires - at
    local was_evicted = not event and look_up(event_key)
    if not (name == SEVERAL_EVENTS or may_be_lost or was_evicted) then verdict = 'new' end
  elseif state == 'succeeded' then
    return 'duplicate'
  elseif holder == token then
    return state == 'failed' and 'in_progress' or state
  elseif state ~= 'failed' and at - since < IN_PROGRESS_SECONDS then
    return 'in_progress'
  else
    expires = later(ends, expires)
  end
  keep(event_key, table.concat({verdict, token, started, expires}, ' '), expires)
  return verdict
end

local answers, first = '', 2
for id, token, started, expires in string.gmatch(ARGV[2], '(%S+) (%S+) (%S+) (%S+)') do
  local verdict = begin(KEYS[first], KEYS[first + 1], id, token, started, expires)
  answers, first = answers .. sub(verdict, 1, 1), first + 2
end
return reply(answers, newest)
