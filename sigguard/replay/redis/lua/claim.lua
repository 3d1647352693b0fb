-- KEYS: each claim's ids. ARGV[2]: for each claim, its number of ids, its times and its token.
-- Answers: "n" is new, "r" a replay, "e" a replay whose key is gone, "l" signed before a loss.
local answers, first, latest, has_written = {}, 2, newest, false
for ids, signed, expires, token in string.gmatch(ARGV[2], '(%S+) (%S+) (%S+) (%S+)') do
  local last, answer, is_listed, place = first + ids - 1, 'n'
  for i = last, first, -1 do
    local holder = redis.call('GET', KEYS[i])
    is_listed, place = look_up(KEYS[i])
    if holder and holder ~= token then
      answer = 'r'
      break
    elseif is_listed and not holder then
      answer = 'e'
    end
  end
  if answer == 'n' and lost and tonumber(signed) <= tonumber(born) then answer = 'l' end
  if answer == 'n' then
    for i = first, last do keep(KEYS[i], token, expires, i == first and place) end
    if tonumber(signed) > tonumber(latest) then latest = signed end
    has_written = true
  end
  answers[#answers + 1], first = answer, last + 1
end
if has_written then count_write(latest) end
return reply(table.concat(answers))
