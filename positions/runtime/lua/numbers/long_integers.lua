-- Whole numbers of any size and never negative, for what doubles cannot settle: limbs of 10^7, the lowest first.

local LIMB = 1e7

local long = { LIMB = LIMB }

function long.of(digits)
  local limbs = {}
  for last = #digits, 1, -7 do
    limbs[#limbs + 1] = tonumber(string.sub(digits, math.max(1, last - 6), last))
  end
  return limbs
end

-- Adds a x b to `total`, and returns that.
function long.add_product(total, a, b)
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

function long.product(a, b)
  return long.add_product({}, a, b)
end

-- By how much a is above b; nil if it is not.
function long.excess(a, b)
  local rest, borrowed, is_zero = {}, 0, true
  for i = 1, math.max(#a, #b) do
    local limb = (a[i] or 0) - (b[i] or 0) - borrowed
    borrowed = limb < 0 and 1 or 0
    rest[i], is_zero = limb + borrowed * LIMB, is_zero and limb == 0
  end
  if borrowed == 0 and not is_zero then return rest end
end

return long
