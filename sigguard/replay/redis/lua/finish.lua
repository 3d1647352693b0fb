-- `finish` of replay/events.py. It is not counted as a write: if it is lost, the event is still
-- running, and its next delivery is marked.
--
-- KEYS: each delivery's event. ARGV[2]: for each, "succeeded" or "failed", the token and the times.
local answers, index = '', 2
for outcome, token, started, expires in string.gmatch(ARGV[2], '(%S+) (%S+) (%S+) (%S+)') do
  local key = KEYS[index]
  local event = redis.call('GET', key)
  local state, holder, since, ends = string.match(event or '', '(%S+) (%S+) (%S+) (%S+)')
  if outcome == 'succeeded' then
    if event and tonumber(ends) > tonumber(expires) then expires = ends end
    keep(key, table.concat({outcome, token, started, expires}, ' '), expires)
  elseif holder == token and state ~= 'succeeded' then
    keep(key, table.concat({outcome, token, since, ends}, ' '), ends)
  end
  answers, index = answers .. '.', index + 1
end
return reply(answers)
