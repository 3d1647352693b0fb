-- The claim script of sigguard 0.1.0, as it was released. Do not change it.
local marker, seen, own_field, now = KEYS[1], ARGV[1], ARGV[5], ARGV[6]
local held = redis.call('HMGET', marker, 'epoch', 'count', own_field, 'born', 'lost', 'newest')
local epoch, count, own = held[1], tonumber(held[2]), tonumber(held[3]) or 0
local born, lost, newest = held[4], held[5], held[6]

if not epoch or (epoch == seen and (count < tonumber(ARGV[2]) or own < tonumber(ARGV[3]))) then
  epoch, count, born, lost, newest = ARGV[7], 0, now, '0', newest or '0'
  redis.call('HSET', marker, 'epoch', epoch, 'count', 0, 'born', born, 'lost', 0, 'newest', newest)
end
if seen ~= '' and seen ~= epoch then
  -- A marker from before this worker's last visit is an old snapshot's, or has a slow clock's time.
  if tonumber(born) < tonumber(ARGV[4]) then born = now end
  redis.call('HSET', marker, 'lost', 1, 'born', born)
  return table.concat({epoch, count, own, newest, '!'}, ' ')
end

local outcomes, first, latest = {}, 2, newest
for ids, signed, ttl, token in string.gmatch(ARGV[8], '(%S+) (%S+) (%S+) (%S+)') do
  local last, outcome = first + ids - 1, 'n'
  for i = first, last do
    local holder = redis.call('GET', KEYS[i])
    if holder and holder ~= token then outcome = 'r' end
  end
  if outcome == 'n' and lost == '1' and tonumber(signed) <= tonumber(born) then outcome = 'l' end
  if outcome == 'n' then
    for i = first, last do redis.call('SET', KEYS[i], token, 'PX', ttl) end
    if tonumber(signed) > tonumber(latest) then latest = signed end
  end
  outcomes[#outcomes + 1], first = outcome, last + 1
end
if #outcomes > 0 then
  count, own = count + 1, own + 1
  redis.call('HSET', marker, 'count', count, own_field, own, 'newest', latest)
end
return table.concat({epoch, count, own, newest, table.concat(outcomes)}, ' ')
