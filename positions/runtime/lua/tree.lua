-- The head of one pool tree: KEYS[1]. Every other key is named after it, so all share its hash tag.

local head = redis.call('HMGET', KEYS[1], 'generation', 'status', 'server', 'stamp', 'rates', 'date',
  'previous_date', 'position', 'copied', 'fills_seq')
local tree = {
  generation = head[1], status = head[2], server = head[3], stamp = head[4], rates = tonumber(head[5]),
  date = head[6], previous_date = head[7], position = tonumber(head[8]), copied = tonumber(head[9]),
  fills_seq = head[10],
}
local prefix = string.sub(KEYS[1], 1, -5) .. (tree.generation or '') .. ':'
local lines = {}

-- Why the caller may not act on this tree, if it may not. ARGV[2] is the server's run id.
local function refusal(session)
  -- After a restart the data may be older than it looks, until recovery has judged it.
  if tree.status ~= 'open' or tree.server ~= ARGV[2] then return 'CLOSED' end
  if session.generation == tree.generation and session.position > tree.position then
    redis.call('HSET', KEYS[1], 'status', 'lost')
    return 'CLOSED'
  end
  if session.stamp ~= tree.stamp or session.rates ~= tree.rates then return 'STALE' end
end

local function microseconds()
  local time = redis.call('TIME')
  return time[1] * 1e6 + time[2]
end

-- code -> {rate, rate x 10^18 as digits, when confirmed in ms, decimals}
local function rate_table()
  tree.table = tree.table or cjson.decode(redis.call('HGET', KEYS[1], 'table'))
  return tree.table
end

-- Hands this call's lines to the worker that copies them into Postgres.
local function append_lines()
  if #lines == 0 then return end
  tree.position = tree.position + #lines
  local position = string.format('%d', tree.position)
  redis.call('XADD', prefix .. 'stream', '*', 'position', position, 'date', tree.date, 'rates', head[5],
    'fills_seq', tree.fills_seq, 'lines', table.concat(lines, '\n'))
  redis.call('HSET', KEYS[1], 'position', position)
end
