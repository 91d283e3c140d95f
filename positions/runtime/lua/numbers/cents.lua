-- USD values in exact whole cents, as strings of digits.
--
-- A value is a sum of terms {hi, lo, code}, each times its weight; one with `at` has that in place of its
-- currency's rate. Doubles give the cents unless the sum lies within their error of a half cent; then it
-- is summed in long integers.

local amounts = require('amounts')
local long = require('long_integers')
local tree = require('tree')

local LIMB, add_product, product = long.LIMB, long.add_product, long.product
local UNWEIGHTED = {}

local cents = { UNWEIGHTED = UNWEIGHTED }

-- Amount (10^8) x rate (10^18) x volatility (10^7) x share (10^4) is in 10^-35 cents: five limbs.
local function long_sum(terms, volatility, share)
  local total, rates, scale = { 0, 0, 0, 0, 0, 0 }, tree.rates(), { share * 1e4 }
  for _, term in ipairs(terms) do
    local factor = volatility[term.code]
    local weight = product(long.of((term.at or rates[term.code]).digits), long.of(factor and factor.digits or '10000000'))
    add_product(total, long.of(amounts.digits(term.hi, term.lo)), product(weight, scale))
  end
  tree.work = tree.work + 25 * #terms
  return total
end

local function rounded(total)
  local above_half = total[5] > LIMB / 2 or (total[5] == LIMB / 2 and total[1] + total[2] + total[3] + total[4] > 0)
  if above_half or (total[5] == LIMB / 2 and total[6] % 2 == 1) then
    add_product(total, { 0, 0, 0, 0, 0, 1 }, { 1 })
  end
  local digits = ''
  for i = #total, 6, -1 do digits = digits .. string.format('%07d', total[i]) end
  return string.match(digits, '^0*(%d+)$')
end

-- The digits of an estimate in units of 1 / scale, or nil if its error could reach across half a unit.
function cents.if_sure(value, slack, scale)
  local units = math.floor(value * scale + 0.5)
  if math.abs(value * scale - units) + (slack + value * 2 ^ -48) * scale < 0.5 then
    return units > 0 and string.format('%.0f', units) or '0'
  end
end

-- The sum as a double, and a bound on its error.
function cents.estimate(terms, volatility)
  local sum, rates = 0, tree.rates()
  for _, term in ipairs(terms) do
    local factor = volatility[term.code]
    sum = sum + amounts.estimate(term.hi, term.lo) * (term.at or rates[term.code]).rate * (factor and factor.value or 1)
  end
  return sum, sum * (#terms + 8) * 2 ^ -52
end

function cents.sum(terms, volatility, share)
  local sum, slack = cents.estimate(terms, volatility)
  return cents.if_sure(sum * share, slack, 100) or rounded(long_sum(terms, volatility, share))
end

-- By how much one unweighted sum is above another, or '0'.
function cents.excess(terms, other_terms)
  local rest = long.excess(long_sum(terms, UNWEIGHTED, 1), long_sum(other_terms, UNWEIGHTED, 1))
  return rest and rounded(rest) or '0'
end

function cents.greater(digits, other)
  return #digits > #other or (#digits == #other and digits > other)
end

return cents
