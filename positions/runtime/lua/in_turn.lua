-- Decides the orders one by one, against every limit. It ends check.lua, and gives its reply.

-- include pool.lua
-- include alerts.lua
-- include reserve.lua

-- A call stops early, so that a long list holds up no other gateway. The clock stands still in a
-- script, so work is counted instead, in rough microseconds.
local BUDGET, TO_LOAD, TO_RESERVE, TO_CHECK_EXACTLY = 3000, 50, 8, 60
local spent = 0

local now
local function now_ms()
  now = now or math.floor(microseconds() / 1000)
  return now
end

local limits_module
local function limits()
  limits_module = limits_module or (function()
-- include limits.lua
  end)()
  return limits_module
end

local paths = {}
local function load_path(ids, order)
  local path = { has_nop = false, has_extras = false }
  for id in string.gmatch(ids, '%d+') do
    local pool = pools[id]
    if not pool then pool, spent = load_pool(id, order), spent + TO_LOAD end
    if not pool then return nil end
    if pool.rates ~= tree.rates then revalue(pool) end
    path[#path + 1] = pool
    path.has_nop, path.has_extras = path.has_nop or pool.has_nop, path.has_extras or pool.has_extras
  end
  paths[ids] = path
  return path
end

-- One table serves every order in turn: making one costs as much as a check.
local order = {
  buy_ccy = '', buy_hi = 0, buy_lo = 0, buy_rate = 0, size = 0, raises = true,
  sell_ccy = '', sell_hi = 0, sell_lo = 0, sell_rate = 0, faults = false, replace = false,
  settle_date = '', day = '', day_is_ahead = true,
}

local function read_order(given)
  local date, buy_ccy, buy_hi, buy_lo, buy_rate, sell_ccy, sell_hi, sell_lo, sell_rate, faults, replace = unpack(given, 4, 14)
  local buy_amt, sell_amt = (buy_hi * BASE + buy_lo) * 1e-8, (sell_hi * BASE + sell_lo) * 1e-8
  order.buy_ccy, order.buy_hi, order.buy_lo, order.buy_rate = buy_ccy, buy_hi, buy_lo, buy_rate
  order.sell_ccy, order.sell_hi, order.sell_lo, order.sell_rate = sell_ccy, sell_hi, sell_lo, sell_rate
  order.settle_date, order.day, order.day_is_ahead = date, 'd:' .. date .. ':' .. sell_ccy, date >= tree.date
  order.faults, order.replace, order.raises = faults or false, replace or false, not replace or replace.raises
  -- A replace reserves only what it adds, so its full size is left to the exact check.
  order.size = replace and math.huge or (buy_amt * buy_rate + sell_amt * sell_rate) / 2
end

-- Returns the reasons against the order, or nil once it is reserved.
local function decide(path)
  local reasons, mode = order.faults, nil
  if path.has_extras then
    reasons = reasons or {}
    mode = limits().check_standing(reasons, path, order)
  end
  if order.faults then return reasons end
  if not path.has_nop then
    reasons = reasons or {}
    reasons[#reasons + 1] = exact().reason('NO_LIMIT', path[#path], nil, nil, nil, 'no NOP limit is set on the path')
  end
  for depth = #path, 1, -1 do
    local pool = path[depth]
    reserve(pool, order, 1)
    spent = spent + TO_RESERVE
    if pool.has_extras or order.size + pool.slack >= pool.max_single_order or not clearly_below_aggregates(pool) then
      reasons = reasons or {}
      spent = spent + TO_CHECK_EXACTLY
      limits().check_limits(reasons, pool, order, mode)
    end
  end
  if reasons and #reasons > 0 then
    for depth = 1, #path do reserve(path[depth], order, -1) end
    return reasons
  end
  for depth = 1, #path do path[depth].changed = true end
end

local verdicts, live, ended = { '' }, {}, {}

local function remember(hash, field, record, kind)
  local n = #hash
  hash[n + 1], hash[n + 2], known[field], lines[#lines + 1] = field, record, record, kind .. record
end

for i = 1, #orders do
  local given = orders[i]
  local field, record, ids, replace = given[1], given[2], given[3], given[14]
  if known[field] then
    verdicts[i + 1] = 'K' .. known[field]
  elseif replace and (known[replace.holder_field] or '') ~= replace.holder_was then
    break -- The order that it replaces has changed since the caller read it.
  else
    read_order(given)
    local path = paths[ids] or load_path(ids, order)
    if not path then
      redis.call('HSET', KEYS[1], 'status', 'broken')
      return 'CLOSED'
    end
    local reasons = decide(path)
    if reasons then
      reasons = cjson.encode(reasons)
      remember(ended, field, record .. '\t' .. reasons, 'D')
      verdicts[i + 1] = 'R' .. reasons
    else
      remember(live, field, record, 'D')
      if replace then remember(live, replace.holder_field, replace.holder_becomes, 'S') end
      verdicts[i + 1] = ''
    end
  end
  if spent > BUDGET and not dry_run then break end
end

if not dry_run then
  for _, pool in pairs(pools) do
    if pool.counted then limits().save_order_rate(pool) end
    if pool.changed then
      review(pool)
      save_pool(pool)
    end
  end
  if #live > 0 then redis.call('HSET', prefix .. 'live', unpack(live)) end
  if #ended > 0 then redis.call('HSET', prefix .. 'ended:' .. tree.date, unpack(ended)) end
  append_lines()
end
verdicts[1] = string.format('%d', tree.position)
return table.concat(verdicts, '\n')
