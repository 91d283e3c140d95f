-- The peak of a value: the most that it is on any date from the business date on.
--
-- Going through every date for every order would be slow. So a pool keeps the peaks of two spans, `near`
-- for the coming dates before the horizon and `far` for the rest, as they were when last scanned. How far
-- amounts and rates have moved since bounds each peak. A span is scanned again only if that bound leaves a
-- decision or an alert in doubt, or has grown to a percent of the limit. Spot trades never move `far`.
--
-- A value is known by its key: the code of a NOP limit, a basket's place, or 'c:' and a currency.

local amounts = require('amounts')
local cents = require('cents')
local pools = require('pool')
local steps = require('steps')
local tree = require('tree')

local BASE, SPANS, NO_BASKETS = amounts.BASE, { 'near', 'far' }, {}
local LEAST_STRETCH = 0.002

local peaks = {}

local function pack_span(span)
  return cmsgpack.pack(span.date, span.rates_version, span.slack, span.values, span.weights, span.exact)
end

local function span_of(pool, name)
  pool.spans = pool.spans or {}
  local span = pool.spans[name]
  if not span then
    span = { field = 'peaks:' .. name, pack = pack_span, name = name, drift_usd = name .. '_usd' }
    local stored = pools.read(pool, span.field)
    if stored then
      span.date, span.rates_version, span.slack, span.values, span.weights, span.exact = cmsgpack.unpack(stored)
    end
    pool.spans[name], tree.work = span, tree.work + 10
  end
  return span
end

-- Follows a pool's values in doubles through steps.walk. Gives the worst cases, the walk's `on_change`,
-- a function that gives the four NOP measures, and the baskets' values.
local function follower(pool)
  local by_code, in_baskets = pools.worst_cases(pool), {}
  local down_sum, up_sum, exposure, usd_down, usd_up = 0, 0, 0, 0, 0
  -- Places 5 to 9 of a currency's limbs: `up` and `down` where above 0, its weight, basket and highest worst case.
  local function on_change(limbs)
    local up, down = (limbs[1] * BASE + limbs[2]) * 1e-8, (limbs[3] * BASE + limbs[4]) * 1e-8
    if up < 0 then up = 0 end
    if down < 0 then down = 0 end
    local was_up, was_down, weight, worst = limbs[5], limbs[6], limbs[7], up > down and up or down
    limbs[5], limbs[6] = up, down
    if not weight then
      usd_up, usd_down = up, down
      return
    end
    local rise, basket = (worst - (was_up > was_down and was_up or was_down)) * weight, limbs[8]
    up_sum, down_sum, exposure = up_sum + (up - was_up) * weight, down_sum + (down - was_down) * weight, exposure + rise
    if basket then in_baskets[basket] = in_baskets[basket] + rise end
  end
  for code, limbs in pairs(by_code) do
    limbs[5], limbs[6], limbs[7], limbs[8] = 0, 0, code ~= 'USD' and pool.holdings[code].weight, false
  end
  local baskets = pool.rules.limits.baskets or NO_BASKETS
  for place, basket in ipairs(baskets) do
    in_baskets[place] = 0
    for _, code in ipairs(basket.currencies) do
      if by_code[code] then by_code[code][8] = place end
    end
  end
  for _, limbs in pairs(by_code) do on_change(limbs) end
  return by_code, on_change, function()
    return down_sum + usd_down, up_sum + usd_up, exposure, down_sum > up_sum and down_sum or up_sum
  end, in_baskets
end

local function begin_anew(pool, span)
  local drift, weights = steps.drift(pool), {}
  for code, held in pairs(pool.holdings) do weights[code] = held.weight end
  span.date, span.rates_version, span.weights, span.exact, span.stretched_to = tree.date, tree.rates_version, weights, {}, false
  span.values = { DOWNSIDE = 0, UPSIDE = 0, EXPOSURE = 0, DISPLACEMENT = 0 }
  drift[span.name], drift[span.drift_usd], pool.dirty[drift], pool.dirty[span] = {}, false, true, true
  return span.values
end

-- The way to the far span leads through the near one.
local function scan(pool, to_the_end)
  local by_code, on_change, measured, in_baskets = follower(pool)
  local near, far, _, horizon = span_of(pool, 'near'), span_of(pool, 'far'), tree.coming_dates()
  local values, far_values = begin_anew(pool, near), to_the_end and begin_anew(pool, far)
  -- A temporary limit may bring in a currency's without the rules being set anew.
  local changed, changes, with_currencies, size = {}, 0, pool.rules.limits.currency or pool.rules.temporary, 8
  local function note_change(limbs)
    on_change(limbs)
    changes = changes + 1
    changed[changes] = limbs
  end
  local function note_all()
    for _, limbs in pairs(by_code) do changes = changes + 1; changed[changes] = limbs end
  end
  for code, limbs in pairs(by_code) do limbs[9], size = 'c:' .. code, size + 1 end
  local downside, upside, exposure = measured()
  local largest = downside + upside + exposure
  if with_currencies then note_all() end
  local count = steps.walk(pool, by_code, to_the_end, with_currencies and note_change or on_change, function(date)
    if far_values and date == horizon then
      values = far_values
      if with_currencies then note_all() end
    end
    local displacement
    downside, upside, exposure, displacement = measured()
    if downside > values.DOWNSIDE then values.DOWNSIDE = downside end
    if upside > values.UPSIDE then values.UPSIDE = upside end
    if exposure > values.EXPOSURE then values.EXPOSURE = exposure end
    if displacement > values.DISPLACEMENT then values.DISPLACEMENT = displacement end
    for place = 1, #in_baskets do
      if not values[place] or in_baskets[place] > values[place] then values[place] = in_baskets[place] end
    end
    for i = 1, changes do
      local limbs = changed[i]
      local worst, key = limbs[5] > limbs[6] and limbs[5] or limbs[6], limbs[9]
      if worst > (values[key] or 0) then values[key] = worst end
    end
    changes = 0
  end)
  for _, found in ipairs({ near.values, far_values or nil }) do largest = largest + found.DOWNSIDE + found.UPSIDE + found.EXPOSURE end
  -- Each step rounds a few times, by at most a part in 2^53 of two dates' sums.
  near.slack = largest * (count + size) * 2 ^ -50
  if to_the_end then far.slack = near.slack end
end

-- By what share of itself the largest change of a weight may have moved a sum.
local function stretch_of(pool, span)
  if span.rates_version == tree.rates_version then return 0 end
  if span.stretched_to ~= tree.rates_version then
    span.stretch, span.stretched_to = 2 ^ -48, tree.rates_version
    for code, weight in pairs(span.weights) do
      span.stretch = math.max(span.stretch, math.abs(pools.holding(pool, code).weight / weight - 1) + 2 ^ -48)
    end
  end
  return span.stretch
end

local function drift_in_usd(pool, span)
  local drift = steps.drift(pool)
  if not drift[span.drift_usd] then
    local usd = 0
    for code, amount in pairs(drift[span.name]) do usd = usd + amount * pools.holding(pool, code).weight end
    drift[span.drift_usd] = usd
  end
  return drift[span.drift_usd]
end

-- The least and the most that a span's peak can be, and whether that is more than rounding.
local function bounds(pool, span, key, currency)
  if span.date ~= tree.date then return 0, math.huge, true end
  local value, slack, moved = span.values[key] or 0, span.slack, nil
  if currency then
    slack, moved = value * 2 ^ -50, steps.drift(pool)[span.name][currency] or 0
  else
    moved = drift_in_usd(pool, span) + (value + slack) * stretch_of(pool, span)
  end
  slack = slack + moved * (1 + 2 ^ -20)
  return value - slack, value + slack, moved > 0
end

local function is_in_doubt(ceiling, pool, low, high)
  local max, unit = ceiling.max, 1 / ceiling.scale
  if high - low >= max / 100 or (low - unit <= max and max <= high + unit) then return true end
  for _, level in ipairs(pool.rules.alert_levels) do
    if low - unit <= max * level / 100 and max * level / 100 <= high + unit then return true end
  end
  return false
end

local function key_of(ceiling, subject)
  if ceiling.limit.is_in_currency then return 'c:' .. subject, subject end
  return ceiling.place or ceiling.limit.code
end

-- As a ceiling's `estimate`. The third result says that it is rough, though not so that it matters.
function peaks.estimate(pool, subject, peak)
  local today, near, far = peak.today, span_of(pool, 'near'), span_of(pool, 'far')
  local key, currency = key_of(today, subject)
  local value, slack = today.estimate(pool, subject, today)
  while true do
    local near_low, near_high, is_near_rough = bounds(pool, near, key, currency)
    local far_low, far_high, is_far_rough = bounds(pool, far, key, currency)
    local low, high = math.max(value - slack, near_low, far_low, 0), math.max(value + slack, near_high, far_high)
    is_near_rough, is_far_rough = is_near_rough and near_high > low, is_far_rough and far_high > low
    if not ((is_near_rough or is_far_rough) and is_in_doubt(peak, pool, low, high)) then
      return (low + high) / 2, (high - low) / 2 + high * 2 ^ -50, is_near_rough or is_far_rough
    end
    scan(pool, not is_near_rough or far.date ~= tree.date)
  end
end

-- The digits and the first date of the peak of a span that was just scanned. `exact_on` gives one date's digits.
local function exact_in(pool, span, key, currency, exact_on)
  if not span.exact[key] then
    local by_code, on_change, measured, in_baskets = follower(pool)
    local _, horizon = tree.coming_dates()
    local is_far, best, first_date = span.name == 'far', '0', false
    -- Whatever may round to the same digits.
    local least = currency and (span.values[key] or 0) * (1 - 2 ^ -48) or (span.values[key] or 0) - 2 * span.slack - 0.011
    steps.walk(pool, by_code, is_far, on_change, function(date)
      if is_far and date < horizon then return end
      local downside, upside, exposure, displacement = measured()
      local value = currency and math.max(by_code[currency][5], by_code[currency][6]) or in_baskets[key]
        or key == 'DOWNSIDE' and downside or key == 'UPSIDE' and upside or key == 'EXPOSURE' and exposure or displacement
      local digits = value >= least and exact_on(pools.imagined(pool, by_code))
      if digits and cents.greater(digits, best) then best, first_date = digits, date end
    end)
    span.exact[key], pool.dirty[span] = { best, first_date }, true
  end
  return unpack(span.exact[key])
end

-- The peak's digits, and its first date if that is not today. `today` is a ceiling, or has its `limit` and `scale`.
function peaks.exact(pool, subject, today)
  local key, currency = key_of(today, subject)
  local function exact_on(some_pool) return today.limit.exact(some_pool, subject, today) end
  local best, first_date = exact_on(pool), nil
  for _, name in ipairs(SPANS) do
    local span = span_of(pool, name)
    local _, high, is_rough = bounds(pool, span, key, currency)
    local to_beat = tonumber(best) / today.scale * (1 - 2 ^ -48)
    if high > to_beat and is_rough then
      scan(pool, name == 'far')
      _, high = bounds(pool, span, key, currency)
    end
    if high > to_beat then
      local digits, date = exact_in(pool, span, key, currency, exact_on)
      if cents.greater(digits, best) then best, first_date = digits, date end
    end
  end
  return best, first_date
end

-- For the worker, so that orders seldom have to. A scan holds up Redis, so small moves of rates are left to the bounds.
function peaks.refresh(pool)
  local far = span_of(pool, 'far')
  if far.date ~= tree.date or stretch_of(pool, far) > LEAST_STRETCH then scan(pool, true) end
end

return peaks
