#!lua flags=allow-oom
-- Queue a message, unless the last one for the same work still waits.
-- The queue itself is asked, so a worker that dies with a message in hand leaves no mark that blocks the next.
-- A full Redis takes it too: the queues are bounded, and it is the worker that makes room.
local queue, last_sent = KEYS[1], KEYS[2]
local message, remember_seconds = ARGV[1], ARGV[2]

local last = redis.call('GETEX', last_sent, 'EX', remember_seconds)
if last and redis.call('LPOS', queue, last) then
  return 0
end
redis.call('SET', last_sent, message, 'EX', remember_seconds)
redis.call('LPUSH', queue, message)
return 1
