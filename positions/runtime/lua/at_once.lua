-- The usual case, in one step: new orders on pools that have only the USD limits, far below them.
--
-- Reserving lowers no value. So if every pool is still clear of its limits and alert levels with all
-- the orders reserved, each would have passed in turn. In any other case nothing is written, and
-- in_turn.lua decides. This never rejects.

-- This cannot stop halfway, so it leaves lists with many users to in_turn.lua, which can.
local MAX_PATHS = 40

-- A load is what orders add to a pool: a list of its fields, and for each {buying, selling, rate}.
local function add_to(load, field, rate, slot, hi, lo)
  local sum = load[field]
  if not sum then
    sum = { 0, 0, 0, 0, rate }
    load[field], load[#load + 1] = sum, field
  end
  hi, lo = sum[slot] + hi, sum[slot + 1] + lo
  if lo >= BASE then hi, lo = hi + 1, lo - BASE end
  sum[slot], sum[slot + 1] = hi, lo
end

local function loads_by_path()
  local loads, seen, paths = {}, {}, 0
  for i = 1, #orders do
    local field, _, ids, date, buy_ccy, buy_hi, buy_lo, buy_rate, sell_ccy, sell_hi, sell_lo, sell_rate, faults, replace =
      unpack(orders[i], 1, 14)
    if faults or replace or known[field] or seen[field] then return nil end
    local load = loads[ids]
    if not load then load, paths = { count = 0, largest = 0 }, paths + 1 end
    if paths > MAX_PATHS then return nil end
    seen[field], loads[ids] = true, load
    add_to(load, 'c:' .. buy_ccy, buy_rate, 1, buy_hi, buy_lo)
    add_to(load, 'c:' .. sell_ccy, sell_rate, 3, sell_hi, sell_lo)
    add_to(load, 'd:' .. date .. ':' .. sell_ccy, false, 3, sell_hi, sell_lo)
    local size = ((buy_hi * BASE + buy_lo) * buy_rate + (sell_hi * BASE + sell_lo) * sell_rate) * 0.5e-8
    load.count = load.count + 1
    if size > load.largest then load.largest = size end
  end
  return loads
end

-- A path's load is shared by its pools, so a pool on two paths gets one of its own.
local function together(one, other)
  if not one.is_own then one = together({ count = 0, largest = 0, is_own = true }, one) end
  one.count, one.largest = one.count + other.count, math.max(one.largest, other.largest)
  for _, field in ipairs(other) do
    local sum = other[field]
    add_to(one, field, sum[5], 1, sum[1], sum[2])
    add_to(one, field, sum[5], 3, sum[3], sum[4])
  end
  return one
end

-- Returns the pool's new fields, whether it has a NOP limit, and its percent if that has changed.
local function with_load(key, load)
  local found = redis.call('HMGET', key, 'limits', 'sums', unpack(load))
  if not found[1] then return nil end
  local max_downside, max_upside, max_exposure, max_displacement, max_pending, max_single_order, first_alert, has_nop,
    has_extras = struct.unpack(LIMITS, found[1])
  local rates, slack, down, up, usd_down, usd_up, exposure, pending, live, was_percent = struct.unpack(SUMS, found[2])
  if has_extras == 1 or rates ~= tree.rates or was_percent >= first_alert then return nil end
  if load.largest * 1.01 >= max_single_order then return nil end

  local fields = { 'sums', '', nil, nil, nil, nil, nil, nil }
  for i = 1, #load do
    local field, packed = load[i], found[i + 2]
    local buying_hi, buying_lo, selling_hi, selling_lo, rate = unpack(load[field])
    if not rate then
      if packed then selling_hi, selling_lo = add(selling_hi, selling_lo, struct.unpack(AMOUNT, packed)) end
      packed = struct.pack(AMOUNT, selling_hi, selling_lo)
    elseif packed then
      pending = pending + ((buying_hi + selling_hi) * BASE + (buying_lo + selling_lo)) * 0.5e-8 * rate
      local a, b, c, d, e, f, g, h = struct.unpack(HOLDING, packed)
      local old_up, old_down = rough_worst_cases(a, b, c, d, e, f, g, h)
      e, f = add(e, f, buying_hi, buying_lo)
      g, h = add(g, h, selling_hi, selling_lo)
      local more_up, more_down, more_worst = rises(old_up, old_down, rough_worst_cases(a, b, c, d, e, f, g, h))
      if field == 'c:USD' then
        usd_up, usd_down = usd_up + more_up, usd_down + more_down
      else
        up, down, exposure = up + more_up * rate, down + more_down * rate, exposure + more_worst * rate
      end
      packed = struct.pack(HOLDING, a, b, c, d, e, f, g, h)
    else
      return nil -- The pool's first use of this currency.
    end
    fields[2 * i + 1], fields[2 * i + 2] = field, packed
  end

  local scale = down + up + usd_down + usd_up + pending
  slack = slack + scale * ERROR_PER_STEP * #load / 3
  local percent = 100 * math.max((down + usd_down + slack) / max_downside, (up + usd_up + slack) / max_upside,
    (exposure + slack) / max_exposure, ((down > up and down or up) + slack) / max_displacement, (pending + slack) / max_pending)
  if percent + 1 >= first_alert or percent >= 99 or is_too_slack(slack, scale) then return nil end
  percent = percent - percent % 1
  fields[2] = struct.pack(SUMS, rates, slack, down, up, usd_down, usd_up, exposure, pending, live + load.count, percent)
  return fields, has_nop == 1, percent ~= was_percent and percent
end

local function accept_at_once()
  local by_path, by_pool = loads_by_path(), {}
  if not by_path then return false end
  for ids, load in pairs(by_path) do
    for id in string.gmatch(ids, '%d+') do by_pool[id] = by_pool[id] and together(by_pool[id], load) or load end
  end
  for id, load in pairs(by_pool) do
    by_pool[id] = { with_load(prefix .. 'pool:' .. id, load) }
    if not by_pool[id][1] then return false end
  end
  for ids in pairs(by_path) do
    local has_nop = false
    for id in string.gmatch(ids, '%d+') do has_nop = has_nop or by_pool[id][2] end
    if not has_nop then return false end
  end

  for id, outcome in pairs(by_pool) do
    redis.call('HSET', prefix .. 'pool:' .. id, unpack(outcome[1]))
    if outcome[3] then redis.call('HSET', prefix .. 'usage', id, outcome[3]) end
  end
  local live = {}
  for i, order in ipairs(orders) do live[2 * i - 1], live[2 * i], lines[i] = order[1], order[2], 'D' .. order[2] end
  redis.call('HSET', prefix .. 'live', unpack(live))
  append_lines()
  return true
end
