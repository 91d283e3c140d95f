-- How much of its limits a pool uses, and an alert each time that crosses a level on the way up.
--
-- The hash levels:ID holds, for each value at 1% or more, the level reached x LEVEL + its percent.

local ceilings = require('ceilings')
local margin = require('safe_margin')
local pools = require('pool')
local tree = require('tree')

local LEVEL = 1e6

local alerts = {}

-- The values that this call may have moved, in lists that are used again and again.
local count
local names, found_ceilings, subjects = {}, {}, {}

local function visit(ceiling, subject)
  count = count + 1
  names[count] = subject and ceiling.limit.code .. ' ' .. subject or ceiling.limit.code
  found_ceilings[count], subjects[count] = tree.all_dates and ceiling.peak or ceiling, subject or false
end

local function level_of(percent, thresholds)
  local level = 0
  for i = 1, #thresholds do
    if percent >= thresholds[i] and thresholds[i] > level then level = thresholds[i] end
  end
  return level
end

local function raise(pool, ceiling, subject, level)
  local digits, peak_date = ceilings.value_of(ceiling, pool, subject)
  local alert = ceilings.describe(ceiling, digits, subject, peak_date)
  alert.pool, alert.level = pools.name(pool), level
  tree.lines[#tree.lines + 1] = 'A' .. cjson.encode(alert)
end

-- Postgres keeps the levels too, so that a rebuild can start from them.
local function note_fall(pool, name, level)
  local code, subject = string.match(name, '^(%S+) ?(.*)$')
  tree.lines[#tree.lines + 1] = 'A' .. cjson.encode({ pool = pools.name(pool), code = code, subject = subject, level = level, is_fall = true })
end

-- Returns the percent.
local function note(pool, key, place, stored)
  local ceiling, subject = found_ceilings[place], subjects[place] or nil
  local percent, before = ceilings.percent(ceiling, pool, subject), tonumber(stored) or 0
  if percent == before % LEVEL and not pool.by_date then return percent end
  local level = level_of(percent, pool.rules.alert_levels)
  if level > math.floor(before / LEVEL) then raise(pool, ceiling, subject, level) end
  if level < math.floor(before / LEVEL) then note_fall(pool, names[place], level) end
  if percent == 0 and before > 0 then
    redis.call('HDEL', key, names[place])
  elseif level * LEVEL + percent ~= before then
    redis.call('HSET', key, names[place], string.format('%d', level * LEVEL + percent))
  end
  return percent
end

-- Reserving lowers no value, so the others need not be read.
local function review_risen(pool, key)
  local worst, stored = pool.percent, redis.call('HMGET', key, unpack(names, 1, count))
  for place = 1, count do
    local percent = note(pool, key, place, stored[place])
    margin.note_percent(pool, found_ceilings[place], subjects[place], percent)
    if percent > worst then worst = percent end
  end
  return worst
end

local function review_any(pool, key)
  local worst, stored, flat = 0, {}, redis.call('HGETALL', key)
  for i = 1, #flat, 2 do stored[flat[i]] = flat[i + 1] end
  for place = 1, count do
    worst, stored[names[place]] = math.max(worst, note(pool, key, place, stored[names[place]])), nil
  end
  for name, untouched in pairs(stored) do
    -- With every date loaded, what was not visited is gone.
    if pool.by_date then
      redis.call('HDEL', key, name)
      if tonumber(untouched) >= LEVEL then note_fall(pool, name, 0) end
    else
      worst = math.max(worst, untouched % LEVEL)
    end
  end
  tree.work = tree.work + #flat / 2 + 4 * count
  return worst
end

function alerts.review(pool)
  local risen = margin.take_risen(pool)
  if not (pool.is_revalued or risen) then return end
  local gauges, key, percent = pool.rules.gauges, tree.prefix .. 'levels:' .. pool.id, nil
  count = 0
  if pool.is_revalued then
    for i = 1, #gauges, 2 do gauges[i](gauges[i + 1], pool, visit) end
    percent = review_any(pool, key)
  else
    for _, value in pairs(risen) do visit(unpack(value)) end
    percent = review_risen(pool, key)
  end
  if percent ~= pool.percent then
    pool.percent = percent
    redis.call('HSET', tree.prefix .. 'usage', pool.id, percent)
  end
end

return alerts
