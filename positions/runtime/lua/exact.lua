-- A pool's USD values in exact whole cents, as strings of digits.
--
-- A value is a sum of terms {hi, lo, currency}, each times its weight. Doubles give the cents unless
-- the sum lies within their error of a half cent; then it is summed in long integers.

local LIMB = 1e7

local function long(digits)
  local limbs = {}
  for last = #digits, 1, -7 do
    limbs[#limbs + 1] = tonumber(string.sub(digits, math.max(1, last - 6), last))
  end
  return limbs
end

local function add_product(total, a, b)
  for i = 1, #a do
    local carry, j = 0, 1
    while j <= #b or carry > 0 do
      local sum = (total[i + j - 1] or 0) + a[i] * (b[j] or 0) + carry
      carry = math.floor(sum / LIMB)
      total[i + j - 1] = sum - carry * LIMB
      j = j + 1
    end
  end
  return total
end

local function amount_digits(hi, lo)
  return string.format('%.0f%015.0f', hi, lo)
end

-- Amount (10^8) x rate (10^18) x volatility (10^7) x share (10^4) is in 10^-35 cents: five limbs.
local function long_cents(terms, volatility, share)
  local total, rates, scale = { 0, 0, 0, 0, 0, 0 }, rate_table(), { share * 1e4 }
  for _, term in ipairs(terms) do
    local factor = volatility[term[3]]
    local weight = add_product({}, long(rates[term[3]][2]), long(factor and factor[2] or '10000000'))
    add_product(total, long(amount_digits(term[1], term[2])), add_product({}, weight, scale))
  end
  local above_half = total[5] > LIMB / 2 or (total[5] == LIMB / 2 and total[1] + total[2] + total[3] + total[4] > 0)
  if above_half or (total[5] == LIMB / 2 and total[6] % 2 == 1) then
    add_product(total, { 0, 0, 0, 0, 0, 1 }, { 1 })
  end
  local digits = ''
  for i = #total, 6, -1 do digits = digits .. string.format('%07d', total[i]) end
  return string.match(digits, '^0*(%d+)$')
end

-- Nil if the error could reach across a half cent.
local function sure_cents(value, slack)
  local cents = math.floor(value * 100 + 0.5)
  if math.abs(value * 100 - cents) + (slack + value * ERROR_PER_STEP) * 100 < 0.5 then
    return cents > 0 and string.format('%.0f', cents) or '0'
  end
end

local function cents_of(terms, volatility, share)
  local sum, rates = 0, rate_table()
  for _, term in ipairs(terms) do
    local factor = volatility[term[3]]
    sum = sum + (term[1] * BASE + term[2]) * 1e-8 * rates[term[3]][1] * (factor and factor[1] or 1)
  end
  return sure_cents(sum * share, sum * #terms * 2 ^ -52) or long_cents(terms, volatility, share)
end

local function greater(digits, other)
  return #digits > #other or (#digits == #other and digits > other)
end

local function usd_text(cents)
  cents = string.rep('0', 3 - #cents) .. cents
  return string.sub(cents, 1, -3) .. '.' .. string.sub(cents, -2)
end

local function amount_text(hi, lo)
  local whole, fraction = string.match(amount_digits(hi, lo), '^0*(%d+)(%d%d%d%d%d%d%d%d)$')
  fraction = string.match(fraction, '^(.-)0*$')
  return fraction == '' and whole or whole .. '.' .. fraction
end

local function up_of(h)
  local hi, lo = add(h[5], h[6], h[1], h[2])
  return add(hi, lo, -h[3], -h[4])
end

local function down_of(h)
  local hi, lo = add(h[7], h[8], h[3], h[4])
  return add(hi, lo, -h[1], -h[2])
end

local function worst_of(h)
  local up_hi, up_lo = up_of(h)
  local down_hi, down_lo = down_of(h)
  if exceeds(up_hi, up_lo, down_hi, down_lo) then return up_hi, up_lo end
  return down_hi, down_lo
end

local function open_of(h)
  return add(h[5], h[6], h[7], h[8])
end

-- The sum of amount_of(holding) x weight, where that amount is positive.
local function sum_cents(pool, holdings, amount_of, with_usd, share)
  local terms = {}
  for code, h in pairs(holdings) do
    local hi, lo = amount_of(h)
    if exceeds(hi, lo, 0, 0) and (with_usd or code ~= 'USD') then terms[#terms + 1] = { hi, lo, code } end
  end
  return cents_of(terms, rules_of(pool).volatility, share or 1)
end

local function cached_cents(pool, rough, amount_of, with_usd, share)
  return sure_cents(rough, pool.slack) or sum_cents(pool, all_holdings(pool), amount_of, with_usd, share)
end

-- One function per limit that is a USD sum, as in positions/measures.py.
local measure = {}

function measure.downside(pool)
  return cached_cents(pool, pool.down + pool.usd_down, down_of, true)
end

function measure.upside(pool)
  return cached_cents(pool, pool.up + pool.usd_up, up_of, true)
end

function measure.exposure(pool)
  return cached_cents(pool, pool.exposure, worst_of, false)
end

function measure.displacement(pool)
  local down, up = cached_cents(pool, pool.down, down_of, false), cached_cents(pool, pool.up, up_of, false)
  return greater(down, up) and down or up
end

function measure.pending(pool)
  return cached_cents(pool, pool.pending, open_of, true, 0.5)
end

function measure.basket(pool, basket)
  local members = {}
  for _, code in ipairs(basket.currencies) do members[code] = holding(pool, code) end
  return sum_cents(pool, members, worst_of, false)
end

function measure.daily_settlement(pool, date)
  local days = {}
  for code in pairs(all_holdings(pool)) do days[code] = day_of(pool, 'd:' .. date .. ':' .. code) end
  return sum_cents(pool, days, function(day) return day[1], day[2] end, true)
end

local AGGREGATES = { 'downside', 'upside', 'exposure', 'displacement', 'pending' }

-- What an order or a pool's limits make of a rejection. `limit` and `value` are text.
local function reason(code, pool, limit, value, subject, detail)
  return { code = code, pool = rules_of(pool).name, limit = limit, value = value, subject = subject, detail = detail }
end

-- Calls visit(code, subject, value, limit, value text, limit text) for each limit that a pool holds to.
local function each_usage(pool, dates, with_aggregates, visit)
  local rules = rules_of(pool)
  local function in_usd(code, subject, cents, limit)
    visit(code, subject, tonumber(cents), tonumber(limit), usd_text(cents), usd_text(limit))
  end
  for _, name in ipairs(with_aggregates and AGGREGATES or {}) do
    if rules.cents[name] then in_usd(string.upper(name), '', measure[name](pool), rules.cents[name]) end
  end
  for code, limit in pairs(rules.currency) do
    local hi, lo = worst_of(holding(pool, code))
    visit('CURRENCY', code, hi * BASE + lo, limit[1] * BASE + limit[2], amount_text(hi, lo), amount_text(unpack(limit)))
  end
  for _, basket in ipairs(rules.baskets) do
    in_usd('BASKET', basket.name, measure.basket(pool, basket), basket.cents)
  end
  if rules.cents.daily_settlement then
    for date in pairs(dates) do
      in_usd('DAILY_SETTLEMENT', date, measure.daily_settlement(pool, date), rules.cents.daily_settlement)
    end
  end
  if rules.live_orders then
    visit('LIVE_ORDERS', '', pool.live, rules.live_orders, tostring(pool.live), tostring(rules.live_orders))
  end
end

return { measure = measure, greater = greater, usd_text = usd_text, amount_text = amount_text, up_of = up_of,
  down_of = down_of, worst_of = worst_of, cents_of = cents_of, reason = reason, each_usage = each_usage }
