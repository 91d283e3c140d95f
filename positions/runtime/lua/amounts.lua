-- Exact amounts. A Lua number is a double, so an amount is two of them, `hi` and `lo`, worth
-- (hi x 10^15 + lo) / 10^8 with 0 <= lo < 10^15.

local BASE = 1e15

local function add(hi, lo, more_hi, more_lo)
  hi, lo = hi + more_hi, lo + more_lo
  if lo >= BASE then return hi + 1, lo - BASE end
  if lo < 0 then return hi - 1, lo + BASE end
  return hi, lo
end

local function exceeds(hi, lo, other_hi, other_lo)
  return hi > other_hi or (hi == other_hi and lo > other_lo)
end

-- A holding is one currency in one pool: bought [1, 2], sold [3, 4], buying [5, 6], selling [7, 8].
local HOLDING = '<dddddddd'
local AMOUNT = '<dd'

-- The worst cases, up and down, as doubles. Each limb is summed exactly first, so nothing cancels out wrongly.
local function rough_worst_cases(bought_hi, bought_lo, sold_hi, sold_lo, buying_hi, buying_lo, selling_hi, selling_lo)
  local net_hi, net_lo = bought_hi - sold_hi, bought_lo - sold_lo
  return ((buying_hi + net_hi) * BASE + (buying_lo + net_lo)) * 1e-8,
    ((selling_hi - net_hi) * BASE + (selling_lo - net_lo)) * 1e-8
end

-- By how much max(0, up), max(0, down) and max(up, down) have risen.
local function rises(old_up, old_down, up, down)
  return (up > 0 and up or 0) - (old_up > 0 and old_up or 0), (down > 0 and down or 0) - (old_down > 0 and old_down or 0),
    (up > down and up or down) - (old_up > old_down and old_up or old_down)
end

-- A pool's USD sums are doubles, cached between calls. `slack` bounds their error, so they settle
-- every check that is not too close to call; exact.lua settles the rest.
local LIMITS, SUMS = '<dddddddBB', '<dddddddddd'
local ERROR_PER_STEP = 2 ^ -48

-- Whether to sum them afresh: past a tenth of a cent, but a huge book not after every step.
local function is_too_slack(slack, scale)
  return slack > 0.001 and slack > scale * ERROR_PER_STEP * 128
end
