-- Starts every script: has Redis lost writes since this worker last looked?
--
-- KEYS[1] is the marker. ARGV[1] holds the epoch and counts that the worker last saw, and when,
-- and then the field of its own count, the time, and an epoch to use if a new one is needed.
-- A worker keeps its own count, since others' writes could make up for its lost ones.
local marker = KEYS[1]
local seen, seen_count, seen_own, seen_at, own_field, clock, fresh =
  string.match(ARGV[1], '(%S*) (%S+) (%S+) (%S+) (%S+) (%S+) (%S+)')
local held = redis.call('HMGET', marker, 'epoch', 'count', own_field, 'born', 'lost', 'newest')
local epoch, count, own = held[1], held[2], held[3] or '0'
local born, lost, newest = held[4], held[5] == '1', held[6]
local now = tonumber(clock)

-- Ends every script. `answers` has one letter for each operation, or is one mark that stands for all.
-- A script that has let a request in also gives the latest signing time, and counts as a write.
local function reply(answers, latest)
  if latest then
    count, own = string.format('%d', count + 1), string.format('%d', own + 1)
    redis.call('HSET', marker, 'count', count, own_field, own, 'newest', latest)
  end
  return epoch .. ' ' .. count .. ' ' .. own .. ' ' .. newest .. ' ' .. answers
end

local has_gone_back = epoch == seen
  and (tonumber(count) < tonumber(seen_count) or tonumber(own) < tonumber(seen_own))
if not epoch or has_gone_back then
  epoch, count, born, lost, newest = fresh, '0', clock, false, newest or '0'
  redis.call('HSET', marker, 'epoch', epoch, 'count', 0, 'born', born, 'lost', 0, 'newest', newest)
end

-- A worker that has seen no marker reports no loss, so a first start refuses nothing.
if seen ~= '' and seen ~= epoch then
  local is_news = not lost
  if tonumber(born) < tonumber(seen_at) then
    -- This marker is an old snapshot's, or a worker with a slow clock has dated it.
    is_news = is_news or redis.call('HMGET', marker, 'after')[1] ~= seen
    born = clock
  end
  redis.call('HSET', marker, 'lost', 1, 'born', born, 'after', seen)
  return reply(is_news and '!' or '?')
end
