-- Skips the limits that an order cannot bring to their next percent. Only this file touches these fields of a pool:
--
--   margin_usd         what may still be reserved before the limits that have `uses_margin` need another look
--   round, checked_in  the margin holds only for the kinds of order that were checked in full since it last ran out
--   quiet_below        how high each value may get with nothing to reject, and no new percent to report
--   to_review          the values that have got higher in this call

local tree = require('tree')

-- Of the margin. The rest is far more than rounding can take.
local SURE_SHARE = 0.999

local margin = {}

-- The next order meets every limit.
function margin.use_up(pool)
  pool.margin_usd = 0
end

-- For a pool that is new in memory, or whose values have all changed.
function margin.reset(pool)
  pool.quiet_below, pool.margin_usd = {}, 0
  pool.round, pool.checked_in = pool.round or 0, pool.checked_in or {}
end

function margin.spend(pool, usd)
  pool.margin_usd = pool.margin_usd - usd
end

function margin.checks_for(pool, order)
  local rules = pool.rules
  if rules.has_subjects and not order.kind then order.kind = order.buy_ccy .. order.day end
  local kind = rules.has_subjects and order.kind or 'any'
  if pool.margin_usd <= 0 then
    pool.margin_usd, pool.round = math.huge, pool.round + 1
  elseif pool.checked_in[kind] == pool.round then
    return rules.checks_within_margin
  end
  pool.checked_in[kind] = pool.round
  return rules.checks
end

local function key_of(ceiling, subject)
  return ceiling.is_per_date and subject or ceiling
end

-- Narrows the margin to what this value leaves. Returns whether it is surely within its limit.
function margin.note_value(pool, ceiling, subject, most)
  local key = key_of(ceiling, subject)
  local quiet = pool.quiet_below[key]
  if not quiet or most >= quiet then
    -- Until the review at the end of the call, only the limit itself matters.
    quiet, pool.to_review = ceiling.clear_below, pool.to_review or {}
    pool.to_review[key], pool.quiet_below[key] = { ceiling, subject }, quiet
  end
  if ceiling.uses_margin then
    local usd = (quiet - most) * (ceiling.limit.is_in_currency and tree.rates()[subject].rate or 1) * SURE_SHARE
    if usd < pool.margin_usd then pool.margin_usd = usd end
  end
  return most < quiet
end

-- Pairs of a ceiling and a subject, if there are any. Each is given once.
function margin.take_risen(pool)
  local risen = pool.to_review
  pool.to_review = false
  return risen
end

function margin.note_percent(pool, ceiling, subject, percent)
  local next_percent = ceiling.max * (percent + 1 - 1e-6) / 100 - 1 / ceiling.scale
  pool.quiet_below[key_of(ceiling, subject)], pool.margin_usd = math.min(next_percent, ceiling.clear_below), 0
end

return margin
