-- How much of its limits a pool uses, and an alert each time that crosses a level on the way up.

-- Defined on first use: most calls never need it, and defining a function takes time.
local exact_module
local function exact()
  exact_module = exact_module or (function()
-- include exact.lua
  end)()
  return exact_module
end

local MAX_PERCENT = 99999

local function review_levels(pool, with_aggregates)
  local stored = redis.call('HGET', pool.key, 'levels')
  local before, levels, dates, worst = stored and cjson.decode(stored) or {}, {}, {}, 0
  -- A date that this call did not touch keeps what it had.
  for field in pairs(pool.days) do dates[string.sub(field, 3, 12)] = true end
  for name, had in pairs(before) do
    local date = string.match(name, '^DAILY_SETTLEMENT (.+)')
    if date and not dates[date] and not pool.has_all_days then levels[name], worst = had, math.max(worst, had[2]) end
  end
  exact().each_usage(pool, dates, with_aggregates, function(code, subject, value, limit, value_text, limit_text)
    if value == 0 then return end
    local name, level = code .. ' ' .. subject, 0
    local percent = math.min(MAX_PERCENT, math.floor(value * 100 / limit))
    for _, threshold in ipairs(rules_of(pool).alert_levels) do
      if percent >= threshold and threshold > level then level = threshold end
    end
    if level > (before[name] and before[name][1] or 0) then
      local alert = exact().reason(code, pool, limit_text, value_text, subject)
      alert.level, alert.restored = level, tree.status ~= 'open'
      lines[#lines + 1] = 'A' .. cjson.encode(alert)
    end
    if level > 0 or code == 'DAILY_SETTLEMENT' then levels[name] = { level, percent } end
    worst = math.max(worst, percent)
  end)
  if next(levels) then
    redis.call('HSET', pool.key, 'levels', cjson.encode(levels))
  elseif stored then
    redis.call('HDEL', pool.key, 'levels')
  end
  return worst
end

local function review(pool, thoroughly)
  local percent = 100 * math.max(0, (pool.down + pool.usd_down) / pool.max_downside,
    (pool.up + pool.usd_up) / pool.max_upside, pool.exposure / pool.max_exposure,
    math.max(pool.down, pool.up) / pool.max_displacement, pool.pending / pool.max_pending)
  -- Far below the first level, now and before, there is nothing to raise or to clear.
  if thoroughly or percent + 1 >= pool.first_alert or pool.percent >= pool.first_alert then
    percent = review_levels(pool, true)
  elseif pool.has_extras then
    percent = math.max(percent, review_levels(pool, false))
  end
  percent = math.min(MAX_PERCENT, math.floor(percent))
  if percent ~= pool.percent then
    pool.percent = percent
    redis.call('HSET', prefix .. 'usage', pool.id, percent)
  end
end
