-- Exact amounts. A Lua number is a double, so an amount is two of them, `hi` and `lo`, worth
-- (hi x 10^15 + lo) / 10^8 with 0 <= lo < 10^15.

local BASE = 1e15

local amounts = { BASE = BASE }

local function add(hi, lo, more_hi, more_lo)
  hi, lo = hi + more_hi, lo + more_lo
  if lo >= BASE then return hi + 1, lo - BASE end
  if lo < 0 then return hi - 1, lo + BASE end
  return hi, lo
end
amounts.add = add

local function exceeds(hi, lo, other_hi, other_lo)
  return hi > other_hi or (hi == other_hi and lo > other_lo)
end

function amounts.is_positive(hi, lo)
  return exceeds(hi, lo, 0, 0)
end

function amounts.estimate(hi, lo)
  return (hi * BASE + lo) * 1e-8
end

-- In units of 10^-8, of an amount that is not negative.
function amounts.digits(hi, lo)
  return string.match(string.format('%.0f%015.0f', hi, lo), '^0*(%d+)$')
end

-- The worst cases of a holding, which is one currency in one pool.

function amounts.up(held)
  local hi, lo = add(held.buying_hi, held.buying_lo, held.bought_hi, held.bought_lo)
  return add(hi, lo, -held.sold_hi, -held.sold_lo)
end

function amounts.down(held)
  local hi, lo = add(held.selling_hi, held.selling_lo, held.sold_hi, held.sold_lo)
  return add(hi, lo, -held.bought_hi, -held.bought_lo)
end

function amounts.worst(held)
  local up_hi, up_lo = amounts.up(held)
  local down_hi, down_lo = amounts.down(held)
  if exceeds(up_hi, up_lo, down_hi, down_lo) then return up_hi, up_lo end
  return down_hi, down_lo
end

function amounts.open(held)
  local hi, lo = add(held.buying_hi, held.buying_lo, held.selling_hi, held.selling_lo)
  return add(hi, lo, held.offset_hi, held.offset_lo)
end

return amounts
