-- How far an order's price is through the reference cross, in millionths of that cross; below 0 if it is passive.

local long = require('long_integers')
local tree = require('tree')

local MILLION, PRICE_DECIMALS = 1e6, 18

local prices = {}

local function rate_of(code, by_feeds)
  local row = tree.rates()[code]
  return by_feeds and row.feeds_digits and { rate = tonumber(row.feeds_digits) / 1e18, digits = row.feeds_digits } or row
end

local function rates_of(order, by_feeds)
  local bought, sold = rate_of(order.buy_ccy, by_feeds), rate_of(order.sell_ccy, by_feeds)
  if order.buys_base then return bought, sold, 1 end
  return sold, bought, -1
end

-- Off by less than 10^-8 wherever it is near a band, which is at most 100%.
function prices.estimate_through(order, by_feeds)
  local base, quote, sign = rates_of(order, by_feeds)
  return sign * (tonumber(order.price) * quote.rate / base.rate - 1) * MILLION
end

-- In units of 10^-18, of a Decimal as Python writes it.
local function digits_of(price)
  local whole, fraction, exponent = string.match(price, '^(%d+)%.?(%d*)[eE]?(.*)$')
  local zeros = PRICE_DECIMALS - #fraction + (tonumber(exponent) or 0)
  return zeros < 0 and string.sub(whole .. fraction, 1, zeros - 1) or whole .. fraction .. string.rep('0', zeros)
end

-- Rounded up, so it is above a whole number only if the price is.
function prices.through(order, by_feeds)
  local base, quote, sign = rates_of(order, by_feeds)
  local nearest = math.floor(prices.estimate_through(order, by_feeds) + 0.5)
  if math.abs(nearest) > 2 * MILLION then return math.min(nearest, 1e15) end
  local asked = long.product(long.product(long.of(digits_of(order.price)), long.of(quote.digits)), { MILLION })
  local bound = long.product(long.of(base.digits .. string.rep('0', PRICE_DECIMALS)), { MILLION + sign * nearest })
  if sign < 0 then asked, bound = bound, asked end
  tree.work = tree.work + 30
  return long.excess(asked, bound) and nearest + 1 or nearest
end

return prices
