-- A ceiling is the most that one of a pool's values may be. Most limits are one or several of them.

local cents = require('cents')
local margin = require('safe_margin')
local reasons = require('reasons')
local reservations = require('reservations')
local tree = require('tree')

local MAX_PERCENT = 99999

local ceilings = {}

-- `digits` are in units of 10^-decimals of the limit.
function ceilings.new(limit, digits)
  local scale = 10 ^ limit.decimals
  local max = tonumber(digits) / scale
  return { limit = limit, estimate = limit.estimate, uses_margin = limit.uses_margin or false, digits = digits, scale = scale,
    is_per_date = limit.is_per_date or false, sum_name = limit.sum_name or false, max = max, clear_below = max * (1 - 2 ^ -50) }
end

local function value_of(ceiling, pool, subject)
  local value, slack = ceiling.estimate(pool, subject, ceiling)
  tree.work = tree.work + 5
  return cents.if_sure(value, slack, ceiling.scale) or ceiling.limit.exact(pool, subject, ceiling)
end

function ceilings.describe(ceiling, digits, subject)
  local limit = ceiling.limit
  return { code = limit.code, subject = subject, limit = reasons.text(ceiling.digits, limit.decimals),
    value = reasons.text(digits, limit.decimals) }
end
ceilings.value_of = value_of

-- An order, once reserved, is rejected if it has raised the value and leaves it above the limit.
function ceilings.check(ceiling, pool, order, subject)
  local value, slack = ceiling.estimate(pool, subject, ceiling)
  if margin.note_value(pool, ceiling, subject, value + slack) then return end
  local after = value_of(ceiling, pool, subject)
  if cents.greater(after, ceiling.digits)
    and cents.greater(after, reservations.without(pool, order, value_of, ceiling, pool, subject)) then
    reasons.reject(order, pool, ceilings.describe(ceiling, after, subject))
  end
end

-- Rounded down, so that 100 means that the limit is reached.
function ceilings.percent(ceiling, pool, subject)
  local value, slack = ceiling.estimate(pool, subject, ceiling)
  local percent, doubt = value * 100 / ceiling.max, (slack + 0.5 / ceiling.scale) * 100 / ceiling.max + 1e-9
  local part = percent % 1
  if not ((part > doubt or percent < 0.5) and part < 1 - doubt) then
    local units = tonumber(value_of(ceiling, pool, subject))
    percent = units > 0 and units * 100 / tonumber(ceiling.digits) or 0
  end
  return percent >= MAX_PERCENT and MAX_PERCENT or percent > 0 and percent - percent % 1 or 0
end

return ceilings
