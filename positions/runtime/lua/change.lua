-- Every change to a tree other than deciding an order. Nothing here is refused by a limit.
--
-- It takes positions.runtime.formats.messages.Change, and is safe to send twice: a part of a posting is applied
-- once by its number, and an order is changed only from the record that was read.

local alerts = require('alerts')
local amounts = require('amounts')
local fields = require('fields')
local pools = require('pool')
local rules_of = require('rules')
local steps = require('steps')
local tree = require('tree')
local pool_cache = require('pool_cache')

local add = amounts.add

local function refusal_of_sender(change, server)
  if change.cached then
    -- Reports that free a reservation are always taken; only new decisions wait for the backlog.
    return tree.refusal(change.cached, server) or (change.max_backlog and tree.is_backlogged(change.max_backlog) and 'BACKLOG')
  end
  if not change.generation then return tree.closure(server) end
  if change.generation ~= tree.generation then return 'CLOSED' end
  -- Or this would be acknowledged while the old primary may still decide without it.
  return (change.step or change.settings) and tree.server ~= server and 'ELSEWHERE'
end

local function refusal_of_step(step)
  local seq, part = tonumber(tree.fills_seq), tonumber(redis.call('HGET', tree.key, 'part'))
  if seq >= step.seq or (seq == step.after and part > step.part) then return 'DONE' end
  if seq ~= step.after or part < step.part then return 'BEHIND' end
end

-- Settings are whole states: the same again does no harm, and only an older one must not win.
local function refusal_of_settings(settings)
  local found = redis.call('HMGET', tree.key, 'settings_seq', 'settings_begun')
  if tonumber(found[1]) < settings.after then return 'CLOSED' end
  if math.max(found[1], found[2] or 0) > settings.seq then return 'DONE' end
end

local function refusal_of_what_was_read(change)
  for field, value in pairs(change.head_was) do
    if (redis.call('HGET', tree.key, field) or '') ~= value then return 'CHANGED' end
  end
  if #change.orders == 0 then return end
  local names, were = {}, {}
  for i, write in ipairs(change.orders) do names[i], were[i] = unpack(write) end
  for i, record in ipairs(tree.records(names)) do
    if (record or '') ~= were[i] then return 'CHANGED' end
  end
end

local function load_pools(moves)
  for ids, move in pairs(moves) do
    for id in string.gmatch(ids, '%d+') do
      if not pools.load(id, rules_of) then return false end
    end
    for code in pairs(move.holdings) do
      if not tree.rates()[code] then return false end
    end
  end
  return true
end

local function write_hash(key, values)
  for field, value in pairs(values) do
    if value == '' then redis.call('HDEL', key, field) else redis.call('HSET', key, field, value) end
  end
end

local function write_head(head)
  if head.date then
    redis.call('UNLINK', (select(3, tree.order_hashes())))
    head.previous_date, tree.date = tree.date, head.date
  end
  write_hash(tree.key, head)
end

-- Its sums and peaks are left to be made afresh by whoever next loads it.
local function define_pool(id, definition)
  local key = tree.prefix .. 'pool:' .. id
  local sums = fields.unpack_sums(redis.call('HGET', key, 'sums'))
  sums.rates_version, sums.saves = -1, sums.saves + 1
  redis.call('HSET', key, 'name', definition.name, 'rules', definition.rules, 'rules_id', definition.rules_id,
    'definition', definition.definition, 'sums', fields.pack_sums(sums))
  redis.call('HDEL', key, 'peaks:near', 'peaks:far')
end

local function write_orders(writes)
  local live, today, before = tree.order_hashes()
  local reserving, ended, now_reserving, now_ended = {}, {}, {}, {}
  for _, write in ipairs(writes) do
    local field, was, record, reserves = unpack(write)
    if record ~= '' then
      local records, names = reserves and reserving or ended, reserves and now_reserving or now_ended
      local n = #records
      records[n + 1], records[n + 2], names[#names + 1] = field, record, field
      tree.lines[#tree.lines + 1] = (was == '' and 'D' or 'S') .. record
    end
  end
  local function move(records, names, to, from)
    if #names == 0 then return end
    redis.call('HSET', to, unpack(records))
    redis.call('HDEL', from, unpack(names))
    redis.call('HDEL', before, unpack(names))
  end
  move(reserving, now_reserving, live, today)
  move(ended, now_ended, today, live)
end

local function move_turnover(pool, given)
  local names = {}
  for field in pairs(given) do
    if pools.date_of(field) >= tree.date then names[#names + 1] = field end
  end
  for _, one in ipairs(pools.turnover(pool, names)) do
    local more = fields.turnover_from(given[one.field])
    one.gross_hi, one.gross_lo = add(one.gross_hi, one.gross_lo, more.gross_hi, more.gross_lo)
    one.net_hi, one.net_lo = add(one.net_hi, one.net_lo, more.net_hi, more.net_lo)
    pool.dirty[one] = true
  end
end

local function move_amounts(pool, move)
  for code, given in pairs(move.holdings) do
    local held, more = pools.holding(pool, code), fields.holding_from(given)
    held.bought_hi, held.bought_lo = add(held.bought_hi, held.bought_lo, more.bought_hi, more.bought_lo)
    held.sold_hi, held.sold_lo = add(held.sold_hi, held.sold_lo, more.sold_hi, more.sold_lo)
    held.buying_hi, held.buying_lo = add(held.buying_hi, held.buying_lo, more.buying_hi, more.buying_lo)
    held.selling_hi, held.selling_lo = add(held.selling_hi, held.selling_lo, more.selling_hi, more.selling_lo)
    held.offset_hi, held.offset_lo = add(held.offset_hi, held.offset_lo, more.offset_hi, more.offset_lo)
    pool.dirty[held] = true
    pools.estimate_worst_cases(held)
  end
  for field, given in pairs(move.days) do
    if pools.date_of(field) >= tree.date then
      local day = pools.day(pool, field)
      day.hi, day.lo = add(day.hi, day.lo, unpack(given))
      pool.dirty[day] = true
    end
  end
  if next(move.turnover) then move_turnover(pool, move.turnover) end
  if tree.all_dates then steps.apply(pool, move.steps, 1) end
  pool.live = pool.live + move.live
end

local function move_pool(pool, move, review_later)
  pools.forget_days(pool)
  move_amounts(pool, move)
  if review_later then
    pool.rates_version = -1
  else
    pools.revalue(pool)
    alerts.review(pool)
  end
  pools.save(pool)
  pool_cache.keep(pool)
end

local function move_pools(moves, review_later)
  for ids, move in pairs(moves) do
    for id in string.gmatch(ids, '%d+') do move_pool(tree.pools[id], move, review_later) end
  end
end

local function drop_stops(ids)
  local kept = {}
  for _, stop in ipairs(tree.stops and cjson.decode(tree.stops) or {}) do
    if not ids[stop.id] then kept[#kept + 1] = stop end
  end
  write_hash(tree.key, { stops = #kept > 0 and cjson.encode(kept) or '' })
end

local function note_progress(step, settings)
  if step and step.is_last then
    redis.call('HSET', tree.key, 'fills_seq', string.format('%d', step.seq), 'part', '0')
  elseif step then
    redis.call('HSET', tree.key, 'part', string.format('%d', step.part + 1))
  elseif settings then
    redis.call('HSET', tree.key, settings.is_last and 'settings_seq' or 'settings_begun', string.format('%d', settings.seq))
  end
end

return function(change, server)
  -- Everything that can refuse comes before the first write: Redis does not roll back.
  local refused = refusal_of_sender(change, server) or (change.step and refusal_of_step(change.step))
    or (change.settings and refusal_of_settings(change.settings)) or refusal_of_what_was_read(change)
  if refused then return refused end
  if not load_pools(change.moves) then
    -- A fill may be a moment ahead of its new user or currency. Recovery publishes those first.
    return change.step and not change.generation and 'BEHIND' or tree.mark_broken()
  end

  write_head(change.head)
  for name, values in pairs(change.hashes) do write_hash(tree.prefix .. name, values) end
  if #change.orders > 0 then write_orders(change.orders) end
  move_pools(change.moves, change.review_later)
  for id, definition in pairs(change.pools) do define_pool(id, definition) end
  if change.beat then
    redis.call('HSET', tree.prefix .. 'pool:' .. change.beat, 'beat', string.format('%.0f', tree.now_ms()))
  end
  if next(change.recorded_stops) then drop_stops(change.recorded_stops) end
  if change.trim_before then redis.call('XTRIM', tree.prefix .. 'stream', 'MINID', change.trim_before) end
  for _, line in ipairs(change.lines) do tree.lines[#tree.lines + 1] = line end
  tree.append_lines()
  note_progress(change.step, change.settings)
  return string.format('%d', tree.position)
end
