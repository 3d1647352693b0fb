-- `finish` of replay/events.py. Only an operation that reopens an event counts as a write. If any other
-- is lost, the event is still running, and its next delivery is marked.
--
-- KEYS: each delivery's event. ARGV[2]: for each, "succeeded" or "failed", the token and the times.
local RECORD = '(%S+) (%S+) (%S+) (%S+)'
local has_reopened = false

local function finish(key, succeeded, token, started, expires)
  local record = redis.call('GET', key)
  if not record then
    if succeeded then keep(key, table.concat({'failed', ',', started, expires}, ' '), expires) end
    return
  end

  local state, tokens, since, ends = string.match(record, RECORD)
  local began_last = sub(tokens, -#token - 2) == ',' .. token .. ','
  local kept = ','
  for each in string.gmatch(tokens, '[^,]+') do
    if each ~= token and each ~= '+' .. token then
      kept = kept .. each .. ','
    elseif succeeded then
      kept = kept .. '+' .. token .. ','
    end
  end

  if string.find(kept, '+', 1, true) then
    state = 'succeeded'
  elseif began_last or state == 'succeeded' then
    has_reopened = has_reopened or state == 'succeeded'
    state = 'failed'
  end
  keep(key, table.concat({state, kept, since, ends}, ' '), ends)
end

local answers, index = '', 2
for outcome, token, started, expires in string.gmatch(ARGV[2], RECORD) do
  finish(KEYS[index], outcome == 'succeeded', token, started, expires)
  answers, index = answers .. '.', index + 1
end
return reply(answers, has_reopened and newest or nil)
