-- KEYS: each claim's ids. ARGV[2]: for each claim, its number of ids and its token.
-- A release is not counted as a write, since losing it lets nothing in.
local answers, first = '', 2
for ids, token in string.gmatch(ARGV[2], '(%S+) (%S+)') do
  for i = first, first + ids - 1 do
    if redis.call('GET', KEYS[i]) == token then
      redis.call('DEL', KEYS[i])
      local is_listed, field, others = look_up(KEYS[i])
      if is_listed then redis.call('HSET', marker, field, others) end
    end
  end
  answers, first = answers .. '.', first + ids
end
return reply(answers)
