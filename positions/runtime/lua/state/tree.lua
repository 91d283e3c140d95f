-- The tree that this call is about. Every other key is named after its head, so all share its hash tag.

local fields = require('fields')

local tree = {}

local rates, rates_id, opening, opening_text, coming_dates, coming_after

function tree.open(key)
  fields.read_head(tree, redis.call('HMGET', key, unpack(fields.HEAD)))
  tree.key, tree.prefix = key, string.sub(key, 1, -5) .. (tree.generation or '') .. ':'
  tree.rates_version, tree.position = tonumber(tree.rates_version), tonumber(tree.position)
  tree.lines, tree.pools, tree.now, tree.carried, tree.has_opening = {}, {}, false, false, false
  -- The clock stands still in a call, so work is counted instead, in rough microseconds.
  tree.work = 0
end

function tree.is_out_of_time()
  return tree.work > 2500
end

function tree.now_ms()
  if not tree.now then
    local time = redis.call('TIME')
    tree.now = time[1] * 1000 + math.floor(time[2] / 1000)
  end
  return tree.now
end

-- Why it takes no call, if it does not. On another server it may be older than it looks, until it is judged.
function tree.closure(server)
  if tree.status ~= 'open' or tree.format ~= fields.FORMAT then return 'CLOSED' end
  if tree.server ~= server then return 'ELSEWHERE' end
end

-- Why a caller may not act on what it has cached of this tree, if it may not.
function tree.refusal(cached, server)
  local closed = tree.closure(server)
  if closed then return closed end
  if cached.generation == tree.generation and cached.position > tree.position then
    redis.call('HSET', tree.key, 'status', 'lost')
    return 'CLOSED'
  end
  if cached.settings_id ~= tree.settings_id or cached.rates_version ~= tree.rates_version then return 'STALE' end
end

function tree.is_backlogged(most)
  return tree.position - tree.copied > most
end

function tree.mark_broken()
  redis.call('HSET', tree.key, 'status', 'broken')
  return 'CLOSED'
end

-- Code -> positions.runtime.formats.settings_format.StoredRate. Parsed once for as long as the table stays the same.
function tree.rates()
  if rates_id ~= tree.table_id then
    local parsed = cjson.decode(redis.call('HGET', tree.key, 'table'))
    tree.has_held_rates = false
    for _, row in pairs(parsed) do
      row.rate, tree.has_held_rates = tonumber(row.rate), tree.has_held_rates or row.held
    end
    rates, rates_id = parsed, tree.table_id
  end
  return rates
end

-- A currency's rate at the last roll, with `rate` and `digits`. One that has seen none opened at its first.
function tree.opening_rate(code)
  if not tree.has_opening then
    local text = redis.call('HGET', tree.key, 'opening')
    if text ~= opening_text then opening, opening_text = cjson.decode(text), text end
    tree.has_opening = true
  end
  local row = tree.rates()[code]
  local digits = opening[code] or row.first_digits
  return digits and { rate = tonumber(digits) / 1e18, digits = digits } or row
end

-- The next business date, and the horizon: a date by which spot trades have left.
function tree.coming_dates()
  if coming_after ~= tree.date then
    coming_dates, coming_after = redis.call('HMGET', tree.key, 'next_date', 'horizon'), tree.date
  end
  return coming_dates[1], coming_dates[2]
end

-- The hashes that hold order records: those that reserve, and ids that are only remembered.
function tree.order_hashes()
  return tree.prefix .. 'live', tree.prefix .. 'ended:' .. tree.date, tree.prefix .. 'ended:' .. tree.previous_date
end

-- Each field's record, or false.
function tree.records(names)
  local live, today, before = tree.order_hashes()
  local found = redis.call('HMGET', live, unpack(names))
  local ended, earlier = redis.call('HMGET', today, unpack(names)), redis.call('HMGET', before, unpack(names))
  for i = 1, #names do found[i] = found[i] or ended[i] or earlier[i] end
  return found
end

-- Hands this call's lines to the worker that copies them into Postgres.
function tree.append_lines()
  if #tree.lines == 0 then return end
  tree.position = tree.position + #tree.lines
  local position = string.format('%d', tree.position)
  redis.call('XADD', tree.prefix .. 'stream', '*', 'position', position, 'date', tree.date,
    'rates', string.format('%d', tree.rates_version), 'fills_seq', tree.fills_seq, 'lines', table.concat(tree.lines, '\n'))
  redis.call('HSET', tree.key, 'position', position)
end

return tree
