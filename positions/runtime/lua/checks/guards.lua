-- What stops an order other than a limit: modes, stops, silence, a resync that is due, and old or held rates.

local amounts = require('amounts')
local closing = require('closing_orders')
local pools = require('pool')
local reasons = require('reasons')
local tree = require('tree')

local STRICTNESS = { normal = 0, deescalation = 1, locked = 2, unplugged = 3 }

local guards = {}

-- A heartbeat for a pool also stands for those below it.
local function is_silent(path, depth)
  local rules = path[depth].rules
  if not rules.heartbeat_seconds then return false end
  local latest = rules.heartbeat_set_at
  for i = 1, depth do
    path[i].beat = path[i].beat or tonumber(redis.call('HGET', path[i].key, 'beat')) or 0
    latest = math.max(latest, path[i].beat)
  end
  return tree.now_ms() - latest > rules.heartbeat_seconds * 1000
end

-- The mode in its rules, or that of a stop which Postgres does not hold yet.
local function own_mode(pool)
  local mode = pool.rules.mode
  if not tree.stops then return mode end
  if type(tree.stops) == 'string' then tree.stops = cjson.decode(tree.stops) end
  for _, stop in ipairs(tree.stops) do
    if stop.pool == pool.id and STRICTNESS[stop.mode] > STRICTNESS[mode] then mode = stop.mode end
  end
  return mode
end

-- What refuses every order on a path, whatever its amounts. It is noted in the path as in an order.
function guards.check_path(path)
  local strictest, culprit, detail, has_nop = 'normal', nil, nil, false
  for depth = #path, 1, -1 do
    local pool, silent = path[depth], is_silent(path, depth)
    pool.mode, has_nop = silent and 'unplugged' or own_mode(pool), has_nop or pool.rules.has_nop
    if STRICTNESS[pool.mode] >= STRICTNESS.locked then path.stopped_at = math.max(path.stopped_at, depth) end
    if STRICTNESS[pool.mode] > STRICTNESS[strictest] then
      strictest, culprit, detail = pool.mode, pool, silent and 'no heartbeat' or nil
    end
  end
  if STRICTNESS[strictest] >= STRICTNESS.locked then
    reasons.reject(path, culprit, { code = string.upper(strictest), detail = detail })
  end
  for depth = #path, 1, -1 do
    for _, block in ipairs(path[depth].rules.blocks) do
      reasons.reject(path, path[depth], { code = block.code, subject = block.subject, detail = block.detail })
    end
  end
  path.is_deescalating, path.has_nop = strictest == 'deescalation', has_nop
end

function guards.deescalation(pool, order)
  if not closing.closes(pool, order) then
    reasons.reject(order, pool, { code = 'DEESCALATION', detail = 'only closing orders are accepted' })
  end
end

local function check_held_leg(user, order, code, rises, worst_case)
  rises = rises or order.is_at_feeds_price or (order.swap and order.raises)
  if rises and tree.rates()[code].held and not closing.moves_toward_zero(user, order, code, worst_case) then
    reasons.reject(order, user, { code = 'RATE_HELD', subject = code, detail = 'only orders that reduce it are accepted' })
  end
end

-- No limit means anything at a rate that is known to be wrong. A user may still close what it holds.
function guards.rate_held(user, order)
  check_held_leg(user, order, order.buy_ccy, amounts.is_positive(order.buy_hi, order.buy_lo), amounts.up)
  check_held_leg(user, order, order.sell_ccy, amounts.is_positive(order.sell_hi, order.sell_lo), amounts.down)
end

-- Whether an order, once reserved, reduces each held currency that it trades. It may then go by the feeds' price.
function guards.closes_held(user, order)
  local rates = tree.rates()
  return (not rates[order.buy_ccy].held or closing.moves_toward_zero(user, order, order.buy_ccy, amounts.up))
    and (not rates[order.sell_ccy].held or closing.moves_toward_zero(user, order, order.sell_ccy, amounts.down))
end

-- The order's own currencies and whatever the pool holds: its values rest on all of them.
local function oldest_rate(pool, order)
  local rates, oldest, confirmed = tree.rates(), nil, math.huge
  for code, held in pairs(pools.all_holdings(pool)) do
    local matters = code == order.buy_ccy or code == order.sell_ccy or amounts.is_positive(amounts.worst(held))
    if code ~= 'USD' and matters and rates[code].confirmed_ms < confirmed then
      oldest, confirmed = code, rates[code].confirmed_ms
    end
    tree.work = tree.work + 1
  end
  return oldest, confirmed
end

-- A running sum keeps a time before which none of them was confirmed, so most orders look at no other.
function guards.rate_age(max_seconds, pool, order)
  local kept, rates, too_old = pools.running_sum(pool, 'confirmed'), tree.rates(), tree.now_ms() - max_seconds * 1000
  if order.buy_ccy ~= 'USD' then kept.value = math.min(kept.value, rates[order.buy_ccy].confirmed_ms) end
  if order.sell_ccy ~= 'USD' then kept.value = math.min(kept.value, rates[order.sell_ccy].confirmed_ms) end
  if kept.epoch == pool.epoch and kept.value >= too_old then return end
  local oldest, confirmed = oldest_rate(pool, order)
  kept.epoch, kept.value = pool.epoch, confirmed
  if confirmed < too_old then
    local age = string.format('%.0f', math.ceil((tree.now_ms() - confirmed) / 1000))
    reasons.reject(order, pool, { code = 'RATE_STALE', limit = tostring(max_seconds), value = age, subject = oldest })
  end
end

return guards
