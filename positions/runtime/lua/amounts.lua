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

-- The worst cases as doubles. Each limb is summed exactly first, so nothing cancels out wrongly.
local function rough_worst_cases(h)
  local net_hi, net_lo = h[1] - h[3], h[2] - h[4]
  return ((h[5] + net_hi) * BASE + (h[6] + net_lo)) * 1e-8, ((h[7] - net_hi) * BASE + (h[8] - net_lo)) * 1e-8
end
