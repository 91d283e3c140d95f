-- A ceiling is the most that one of a pool's values may be. Most limits are one or several of them.

local cents = require('cents')
local margin = require('safe_margin')
local peaks = require('peaks')
local reasons = require('reasons')
local reservations = require('reservations')
local tree = require('tree')

local MAX_PERCENT = 99999

local ceilings = {}

local function new(limit, digits)
  local scale = 10 ^ limit.decimals
  local max = tonumber(digits) / scale
  return { limit = limit, estimate = limit.estimate, uses_margin = limit.uses_margin or false, digits = digits, scale = scale,
    is_per_date = limit.is_per_date or false, sum_name = limit.sum_name or false, max = max, clear_below = max * (1 - 2 ^ -50),
    peak = false, today = false }
end

-- `digits` are in units of 10^-decimals of the limit. A ceiling's `peak` is its twin for every coming date.
function ceilings.new(limit, digits)
  local ceiling = new(limit, digits)
  if limit.has_peak then
    ceiling.peak = new(limit, digits)
    ceiling.peak.estimate, ceiling.peak.today = peaks.estimate, ceiling
  end
  return ceiling
end

-- For a peak, also its first date if that is still to come.
local function value_of(ceiling, pool, subject)
  if ceiling.today then return peaks.exact(pool, subject, ceiling.today) end
  local value, slack = ceiling.estimate(pool, subject, ceiling)
  tree.work = tree.work + 5
  return cents.if_sure(value, slack, ceiling.scale) or ceiling.limit.exact(pool, subject, ceiling)
end
ceilings.value_of = value_of

function ceilings.describe(ceiling, digits, subject, peak_date)
  local limit = ceiling.limit
  return { code = limit.code, subject = subject, limit = reasons.text(ceiling.digits, limit.decimals),
    value = reasons.text(digits, limit.decimals), peak_date = peak_date }
end

local function reject_if_raised(ceiling, pool, order, subject)
  local after, peak_date = value_of(ceiling, pool, subject)
  if cents.greater(after, ceiling.digits)
    and cents.greater(after, reservations.without(pool, order, value_of, ceiling, pool, subject)) then
    reasons.reject(order, pool, ceilings.describe(ceiling, after, subject, peak_date))
    return true
  end
end

-- An order, once reserved, is rejected if it has raised the value and leaves it above the limit.
-- With `all_dates` the same then goes for the peak, which is never below today's value.
function ceilings.check(ceiling, pool, order, subject)
  local highest = tree.all_dates and ceiling.peak or ceiling
  local value, slack = highest.estimate(pool, subject, highest)
  if margin.note_value(pool, highest, subject, value + slack) or reject_if_raised(ceiling, pool, order, subject) then return end
  if highest ~= ceiling and value + slack >= ceiling.clear_below then reject_if_raised(highest, pool, order, subject) end
end

-- Rounded down, so that 100 means that the limit is reached. A peak's may be one too high, but never at an alert level.
function ceilings.percent(ceiling, pool, subject)
  local value, slack, is_rough = ceiling.estimate(pool, subject, ceiling)
  if is_rough then return math.min(MAX_PERCENT, math.floor((value + slack) * 100 / ceiling.max)) end
  local percent, doubt = value * 100 / ceiling.max, (slack + 0.5 / ceiling.scale) * 100 / ceiling.max + 1e-9
  local part = percent % 1
  if not ((part > doubt or percent < 0.5) and part < 1 - doubt) then
    local units = tonumber((value_of(ceiling, pool, subject)))
    percent = units > 0 and units * 100 / tonumber(ceiling.digits) or 0
  end
  return percent >= MAX_PERCENT and MAX_PERCENT or percent > 0 and percent - percent % 1 or 0
end

return ceilings
