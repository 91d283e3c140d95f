-- What limits are sums of. positions/rules/measures.py is its twin.

local amounts = require('amounts')
local cents = require('cents')
local pools = require('pool')
local tree = require('tree')

local UNWEIGHTED, add, is_positive = cents.UNWEIGHTED, amounts.add, amounts.is_positive

local measures = { WITH_USD = true, WITHOUT_USD = false }

function measures.terms_of(by_code, amount_of, with_usd)
  local terms = {}
  for code, held in pairs(by_code) do
    local hi, lo = amount_of(held, code)
    if is_positive(hi, lo) and (with_usd or code ~= 'USD') then terms[#terms + 1] = { hi = hi, lo = lo, code = code } end
  end
  tree.work = tree.work + 2 * #terms
  return terms
end

function measures.sum(pool, amount_of, with_usd, share)
  return cents.sum(measures.terms_of(pools.all_holdings(pool), amount_of, with_usd), pool.rules.volatility, share or 1)
end

function measures.exposure(pool)
  return measures.sum(pool, amounts.worst, measures.WITHOUT_USD)
end

-- `estimate` and `exact` for a share of a sum, which is kept between calls so that its cost does not grow
-- with its terms. They are weighted for the pool's volatility, unless another is given.
function measures.running(terms, share, volatility)
  local function estimate(pool, subject, ceiling)
    local name = ceiling.sum_name or subject
    local kept = pool.running[name] or pools.running_sum(pool, name)
    if kept.epoch ~= pool.epoch or kept.slack > 0.001 + kept.value * 2 ^ -41 then
      local value, slack = cents.estimate(terms(pool, subject, ceiling), volatility or pool.rules.volatility)
      kept.epoch, kept.value, kept.slack, pool.dirty[kept] = pool.epoch, value * share, slack, true
    end
    return kept.value, kept.slack
  end
  return estimate, function(pool, subject, ceiling)
    return cents.sum(terms(pool, subject, ceiling), volatility or pool.rules.volatility, share)
  end
end

-- Both legs of the day's fills and of live orders.
function measures.traded(pool)
  local turnover = pools.all_turnover(pool)
  return measures.terms_of(pools.all_holdings(pool), function(held, code)
    return add(turnover[code].gross_hi, turnover[code].gross_lo, amounts.open(held))
  end, measures.WITH_USD)
end

local function enter(terms, if_negative, code, at, hi, lo)
  if hi < 0 then terms, hi, lo = if_negative, add(0, 0, -hi, -lo) end
  if is_positive(hi, lo) then terms[#terms + 1] = { hi = hi, lo = lo, code = code, at = at } end
end

-- The position without the day's fills at the opening rates, less the whole at today's: what adds, and what takes away.
local function loss_terms(pool)
  local lost, gained, turnover = {}, {}, pools.all_turnover(pool)
  for code, held in pairs(pools.all_holdings(pool)) do
    local opening, net_hi, net_lo = tree.opening_rate(code), 0, 0
    -- At one rate it would only cancel out, and blur the estimate.
    if opening.digits ~= tree.rates()[code].digits then net_hi, net_lo = add(0, 0, held.net_hi, held.net_lo) end
    enter(lost, gained, code, opening, add(net_hi, net_lo, -turnover[code].net_hi, -turnover[code].net_lo))
    enter(gained, lost, code, nil, net_hi, net_lo)
    tree.work = tree.work + 6
  end
  return lost, gained
end

-- No order changes it, so it is summed once for each epoch.
function measures.estimate_loss(pool)
  local kept = pool.running.loss or pools.running_sum(pool, 'loss')
  if kept.epoch ~= pool.epoch then
    local lost, gained = loss_terms(pool)
    local down, down_slack = cents.estimate(lost, UNWEIGHTED)
    local up, up_slack = cents.estimate(gained, UNWEIGHTED)
    kept.epoch, kept.value, kept.slack, pool.dirty[kept] = pool.epoch, math.max(0, down - up), down_slack + up_slack, true
  end
  return kept.value, kept.slack
end

function measures.loss(pool)
  return cents.excess(loss_terms(pool))
end

return measures
