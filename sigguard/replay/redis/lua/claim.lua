-- KEYS: each claim's ids. ARGV[2]: for each claim, its number of ids, its times and its token.
-- Answers: "n" is new, "r" a replay, "e" a replay whose key is gone, "l" signed before a loss.
local answers, first, latest = '', 2, nil
for ids, signed, expires, token in string.gmatch(ARGV[2], '(%S+) (%S+) (%S+) (%S+)') do
  local last, answer, is_listed, field, cell, name = first + ids - 1, 'n'
  for i = last, first, -1 do
    local holder = redis.call('GET', KEYS[i])
    if holder and holder ~= token then
      answer = 'r'
      break
    end
    is_listed, field, cell, name = look_up(KEYS[i])
    if is_listed and not holder then answer = 'e' end
  end
  if answer == 'n' and lost and tonumber(signed) <= tonumber(born) then answer = 'l' end
  if answer == 'n' then
    keep(KEYS[first], token, expires, field, cell, name)
    for i = first + 1, last do keep(KEYS[i], token, expires) end
    latest = latest or newest
    if tonumber(signed) > tonumber(latest) then latest = signed end
  end
  answers, first = answers .. answer, last + 1
end
return reply(answers, latest)
