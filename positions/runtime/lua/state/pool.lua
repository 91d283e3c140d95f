-- A pool in memory: loaded once per call, changed there, and saved once. `dirty` is the set of what changed.
--
-- Its USD sums are doubles, cached between calls; `down` and `up` are without USD. `slack` bounds
-- their error, so they settle every check that is not too close to call.

local amounts = require('amounts')
local fields = require('fields')
local margin = require('safe_margin')
local tree = require('tree')
local pool_cache = require('pool_cache')

local BASE, MOST_STEPS_KEPT = amounts.BASE, 4

local pools = {}

-- A long dry run carries what it has reserved from call to call, since nothing of it is stored.
local function read(pool, field)
  return pool.carried and pool.carried[field] or redis.call('HGET', pool.key, field)
end
pools.read = read

-- `up` and `down` as doubles. Each limb is summed exactly first, so nothing cancels out wrongly.
function pools.estimate_worst_cases(held)
  local net_hi, net_lo = held.bought_hi - held.sold_hi, held.bought_lo - held.sold_lo
  held.net_hi, held.net_lo = net_hi, net_lo
  held.up = ((held.buying_hi + net_hi) * BASE + (held.buying_lo + net_lo)) * 1e-8
  held.down = ((held.selling_hi - net_hi) * BASE + (held.selling_lo - net_lo)) * 1e-8
end

local function take_holding(pool, code, packed)
  local held, factor = fields.unpack_holding(packed, 'c:' .. code), pool.rules.volatility[code]
  held.weight, held.new_code = tree.rates()[code].rate * (factor and factor.value or 1), not packed and code
  pools.estimate_worst_cases(held)
  pool.holdings[code], pool.size, tree.work = held, pool.size + 1, tree.work + 3
  return held
end

function pools.holding(pool, code)
  return pool.holdings[code] or take_holding(pool, code, read(pool, 'c:' .. code))
end

local function read_many(pool, names)
  local found = #names > 0 and redis.call('HMGET', pool.key, unpack(names)) or {}
  for i, name in ipairs(pool.carried and names or {}) do found[i] = pool.carried[name] or found[i] end
  return found
end
pools.read_many = read_many

function pools.all_holdings(pool)
  if not pool.has_all_holdings then
    local codes, names = {}, {}
    for code in string.gmatch(read(pool, 'codes') or '', '%S+') do
      if not pool.holdings[code] then codes[#codes + 1], names[#names + 1] = code, 'c:' .. code end
    end
    for i, packed in ipairs(read_many(pool, names)) do take_holding(pool, codes[i], packed) end
    pool.has_all_holdings = true
  end
  return pool.holdings
end

-- A pool with other worst cases, for the measures. `limbs` has the two numbers of `up` and the two of `down`.
function pools.imagined(pool, limbs_by_code)
  local holdings = {}
  for code, limbs in pairs(limbs_by_code) do
    holdings[code] = { buying_hi = limbs[1], buying_lo = limbs[2], selling_hi = limbs[3], selling_lo = limbs[4],
      bought_hi = 0, bought_lo = 0, sold_hi = 0, sold_lo = 0 }
  end
  return { rules = pool.rules, holdings = holdings, has_all_holdings = true }
end

-- The worst cases of every holding, as `imagined` takes them.
function pools.worst_cases(pool)
  local found = {}
  for code, held in pairs(pools.all_holdings(pool)) do
    local up_hi, up_lo = amounts.up(held)
    found[code], tree.work = { up_hi, up_lo, amounts.down(held) }, tree.work + 1
  end
  return found
end

-- A day is `down` of one currency over one settlement date, in the field 'd:DATE:CODE'.
local function take_day(pool, field, packed)
  pool.days[field], pool.size, tree.work = fields.unpack_day(packed, field), pool.size + 1, tree.work + 2
  return pool.days[field]
end

function pools.day(pool, field)
  return pool.days[field] or take_day(pool, field, read(pool, field))
end

function pools.date_of(field)
  return string.sub(field, 3, 12)
end

-- Code -> day.
function pools.days_on(pool, date)
  if pool.by_date then return pool.by_date[date] or {} end
  local days, codes, names = {}, {}, {}
  for code in pairs(pools.all_holdings(pool)) do
    local field = 'd:' .. date .. ':' .. code
    days[code] = pool.days[field]
    if not days[code] then codes[#codes + 1], names[#names + 1] = code, field end
  end
  for i, packed in ipairs(read_many(pool, names)) do
    if packed then days[codes[i]] = take_day(pool, names[i], packed) end
  end
  tree.work = tree.work + #names
  return days
end

-- The turnover of one currency on one business date is in the field 't:DATE:CODE'. Returns them in order.
-- Reserving needs none, so they are kept only until the pool is saved.
function pools.turnover(pool, names)
  local known, missing, found = pool.turnover or {}, {}, {}
  for _, name in ipairs(names) do
    if not known[name] then missing[#missing + 1] = name end
  end
  for i, packed in ipairs(read_many(pool, missing)) do known[missing[i]] = fields.unpack_turnover(packed, missing[i]) end
  for i, name in ipairs(names) do found[i] = known[name] end
  pool.turnover, tree.work = known, tree.work + 2 * #missing
  return found
end

-- Code -> today's turnover, for every holding.
function pools.all_turnover(pool)
  local codes, names, by_code = {}, {}, {}
  for code in pairs(pools.all_holdings(pool)) do codes[#codes + 1], names[#names + 1] = code, 't:' .. tree.date .. ':' .. code end
  for i, turnover in ipairs(pools.turnover(pool, names)) do by_code[codes[i]] = turnover end
  return by_code
end

-- Loads every settlement date, and drops whatever is of a past date and all running sums.
function pools.load_all_days(pool)
  local stored = redis.call('HGETALL', pool.key)
  pool.by_date, tree.work = {}, tree.work + #stored
  for i = 1, #stored, 2 do
    local field = stored[i]
    local kind, date = string.sub(field, 1, 2), pools.date_of(field)
    if kind == 's:' or ((kind == 'd:' or kind == 't:') and date < tree.date) then
      redis.call('HDEL', pool.key, field)
    elseif kind == 'd:' and pool.rules.needs_dates then
      pool.by_date[date] = pool.by_date[date] or {}
      pool.by_date[date][string.sub(field, 14)] = take_day(pool, field, stored[i + 1])
    end
  end
end

-- A sum that a limit keeps between calls. It holds while its `epoch` is the pool's, which only
-- reserving leaves alone.
function pools.running_sum(pool, name)
  local sum = pool.running[name]
  if not sum then
    sum = fields.unpack_running_sum(read(pool, 's:' .. name), 's:' .. name)
    pool.running[name], pool.size = sum, pool.size + 1
  end
  pool.dirty[sum] = true
  return sum
end

-- Or a review would sum afresh every date that a cached pool has met.
function pools.forget_days(pool)
  for _ in pairs(pool.days) do pool.size = pool.size - 1 end
  for _ in pairs(pool.running) do pool.size = pool.size - 1 end
  pool.days, pool.running = {}, {}
end

function pools.revalue(pool)
  local down_sum, up_sum, exposure, pending, count = 0, 0, 0, 0, 8
  pool.usd_down, pool.usd_up = 0, 0
  for code, held in pairs(pools.all_holdings(pool)) do
    local up, down, weight = held.up > 0 and held.up or 0, held.down > 0 and held.down or 0, held.weight
    if code == 'USD' then
      pool.usd_down, pool.usd_up = down, up
    else
      down_sum, up_sum = down_sum + down * weight, up_sum + up * weight
      exposure = exposure + (up > down and up or down) * weight
    end
    pending = pending + amounts.estimate(amounts.open(held)) / 2 * weight
    count = count + 1
  end
  pool.down, pool.up, pool.exposure, pool.pending = down_sum, up_sum, exposure, pending
  pool.slack = (down_sum + up_sum + pending + pool.usd_down + pool.usd_up) * count * 2 ^ -52
  pool.rates_version, pool.epoch, pool.is_revalued = tree.rates_version, pool.epoch + 1, true
  margin.use_up(pool)
end

-- The fields of a first order are fetched in the same round.
local function read_pool(id, key, rules_of, order)
  local carried, found = tree.carried and tree.carried[id], nil
  if order and not (order.faults or carried) then
    found = redis.call('HMGET', key, 'rules_id', 'sums', 'c:' .. order.buy_ccy, 'c:' .. order.sell_ccy, order.day)
  else
    found = redis.call('HMGET', key, 'rules_id', 'sums')
  end
  if not found[1] then return nil end
  local pool = fields.unpack_sums(found[2])
  pool.id, pool.key, pool.rules = id, key, rules_of(key, found[1])
  pool.holdings, pool.days, pool.running, pool.notes, pool.dirty, pool.size = {}, {}, {}, {}, {}, 0
  -- One that is not cached has all its values reviewed and saved, unless this is a dry run.
  tree.work = tree.work + (tree.carried and 20 or 70)
  margin.reset(pool)
  if carried then
    pool.carried, pool.notes = cmsgpack.unpack(carried)
    pool.live, pool.rates_version = fields.unpack_sums(pool.carried.sums).live, -1
  elseif #found > 2 then
    take_holding(pool, order.buy_ccy, found[3])
    take_holding(pool, order.sell_ccy, found[4])
    take_day(pool, order.day, found[5])
  end
  return pool
end

-- What was summed or noted in another phase of its rules does not hold in this one.
local function follow_the_clock(pool)
  pool.rules = pool.rules.in_force()
  if pool.phase ~= pool.rules.phase then
    pool.phase, pool.rates_version = pool.rules.phase, -1
    margin.reset(pool)
    if not pool.carried then pool.notes = {} end
  end
end

-- `rules_of(key, rules_id)` gives its rules.
function pools.load(id, rules_of, order)
  local key = tree.prefix .. 'pool:' .. id
  local pool = not tree.carried and pool_cache.take(key) or read_pool(id, key, rules_of, order)
  if pool and pool.rules.in_force then follow_the_clock(pool) end
  tree.pools[id], tree.work = pool, tree.work + 30
  return pool
end

function pools.name(pool)
  pool.name = pool.name or redis.call('HGET', pool.key, 'name')
  return pool.name
end

-- Past a tenth of a cent, but a huge book not after every step.
local function is_too_slack(pool)
  return pool.slack > 0.001 and pool.slack > (pool.down + pool.up + pool.usd_down + pool.usd_up + pool.pending) * 2 ^ -41
end

-- Fields and values in turn, and the records that are now empty.
local function changed_fields(pool)
  pool.saves, pool.turnover = pool.saves + 1, nil
  -- The rows of a few dates stay for the next order, but not the index of them all.
  if pool.steps and (pool.steps.dates or pool.steps_read > MOST_STEPS_KEPT) then pool.steps, pool.steps_read = nil, 0 end
  pool.saved_sums = fields.pack_sums(pool)
  local changed, n, emptied, codes = { 'sums', pool.saved_sums, nil, nil, nil, nil, nil, nil }, 2, nil, nil
  local dirty = pool.dirty
  for one in pairs(dirty) do
    dirty[one] = nil
    if (one.hi == 0 and one.lo == 0) or one.text == '' then
      emptied = emptied or {}
      emptied[#emptied + 1] = one
    elseif not one.epoch or (one.epoch == pool.epoch and not pool.by_date) then
      changed[n + 1], changed[n + 2], n = one.field, one.pack(one), n + 2
      if one.new_code then codes, one.new_code = (codes or read(pool, 'codes') or '') .. ' ' .. one.new_code, false end
    end
  end
  if codes then changed[n + 1], changed[n + 2] = 'codes', codes end
  return changed, emptied
end

function pools.save(pool)
  if is_too_slack(pool) then pools.revalue(pool) end
  local changed, emptied = changed_fields(pool)
  redis.call('HSET', pool.key, unpack(changed))
  if not emptied then return end
  for i, one in ipairs(emptied) do emptied[i] = one.field end
  redis.call('HDEL', pool.key, unpack(emptied))
end

-- In place of `save`, for the next call of a dry run.
function pools.carry(pool)
  local carried, changed, emptied = pool.carried or {}, changed_fields(pool)
  for i = 1, #changed, 2 do
    if string.sub(changed[i], 1, 2) ~= 's:' then carried[changed[i]] = changed[i + 1] end
  end
  for _, one in ipairs(emptied or {}) do carried[one.field] = one.pack(one) end
  return cmsgpack.pack(carried, pool.notes)
end

return pools
