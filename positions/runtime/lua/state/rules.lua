-- A pool's rules (positions.runtime.formats.settings_format.Rules), turned into the lists of functions that an order meets.
-- They are kept between calls under the digest of their text, so nothing kept can be out of date.

local guards = require('guards')
local limits = require('limits')
local tree = require('tree')

local MOST_KEPT = 1000

local kept, kept_count = {}, 0

-- Each list holds a function and then its first argument, in turn.
local function append(rules, list_name, action, own)
  if not action then return end
  local list = rules[list_name] or {}
  local n = #list
  list[n + 1], list[n + 2], rules[list_name] = action, own, list
end

local function each_of_one(ceiling, _, visit)
  visit(ceiling)
end

local function prepare(rules)
  rules.checks, rules.checks_within_margin, rules.checks_of_faulty, rules.gauges = {}, {}, {}, {}
  for setting in pairs(rules.limits) do
    if not limits[setting] then
      table.insert(rules.blocks, { code = 'UNKNOWN_LIMIT', subject = setting, detail = 'this version cannot check it' })
    end
  end
  for _, limit in ipairs(limits) do
    if rules.limits[limit.setting] then
      local own = limit.prepare(limit, rules.limits[limit.setting])
      append(rules, 'checks', limit.check, own)
      append(rules, 'checks_within_margin', not limit.uses_margin and limit.check, own)
      append(rules, 'checks_of_faulty', limit.sees_faulty and limit.check, own)
      append(rules, 'gauges', limit.estimate and (limit.each or each_of_one), own)
      append(rules, 'on_reserve', limit.on_reserve, own)
      append(rules, 'on_finish', limit.finish, own)
      rules.is_daily, rules.has_subjects = rules.is_daily or limit.is_daily, rules.has_subjects or limit.each ~= nil
      rules.has_nop, rules.needs_dates = rules.has_nop or limit.is_nop, rules.needs_dates or limit.needs_dates
      rules.has_peaks = rules.has_peaks or limit.has_peak
    end
  end
  for _, list_name in ipairs({ 'checks', 'checks_within_margin' }) do
    append(rules, list_name, rules.max_rate_age_seconds and guards.rate_age, rules.max_rate_age_seconds)
  end
  return rules
end

local function has_ended(temporary)
  return tree.now_ms() >= temporary.until_ms or (temporary.last_date and tree.date > temporary.last_date)
end

local function with_temporary_limits(rules)
  for _, temporary in ipairs(rules.temporary or {}) do
    if not has_ended(temporary) then
      local place, path = rules.limits, temporary.path
      for i = 1, #path - 1 do
        place[path[i]] = place[path[i]] or {}
        place = place[path[i]]
      end
      place[path[#path]] = temporary.value
    end
  end
  return rules
end

-- Rules that change by themselves have `in_force`, which gives them as they are now. Their `phase` names
-- the business date and how many temporary limits have ended: on one date, that says which.
local function in_phases(text, temporary)
  local latest, latest_date, latest_ended
  local function in_force()
    local ended = 0
    for i = 1, #temporary do
      if has_ended(temporary[i]) then ended = ended + 1 end
    end
    if ended ~= latest_ended or tree.date ~= latest_date then
      latest, latest_date, latest_ended = prepare(with_temporary_limits(cjson.decode(text))), tree.date, ended
      latest.in_force, latest.phase = in_force, tonumber((string.gsub(tree.date, '-', ''))) * 1e6 + ended
      tree.work = tree.work + 20 + #text / 10
    end
    return latest
  end
  return in_force
end

return function(pool_key, rules_id)
  local rules = kept[rules_id]
  if not rules then
    if kept_count == MOST_KEPT then kept, kept_count = {}, 0 end
    local text = redis.call('HGET', pool_key, 'rules')
    rules, tree.work = prepare(cjson.decode(text)), tree.work + 20 + #text / 10
    if rules.is_daily or rules.temporary then rules.in_force = in_phases(text, rules.temporary or {}) end
    kept[rules_id], kept_count = rules, kept_count + 1
  end
  return rules
end
