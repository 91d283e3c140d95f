-- A pool's rules (positions.runtime.stored.Rules), turned into the lists of functions that an order meets.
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
  rules.checks, rules.checks_with_room, rules.checks_of_faulty, rules.gauges = {}, {}, {}, {}
  for setting in pairs(rules.limits) do
    if not limits[setting] then
      table.insert(rules.blocks, { code = 'UNKNOWN_LIMIT', subject = setting, detail = 'this version cannot check it' })
    end
  end
  for _, limit in ipairs(limits) do
    if rules.limits[limit.setting] then
      local own = limit.prepare(limit, rules.limits[limit.setting])
      append(rules, 'checks', limit.check, own)
      append(rules, 'checks_with_room', not limit.shares_room and limit.check, own)
      append(rules, 'checks_of_faulty', limit.sees_faulty and limit.check, own)
      append(rules, 'gauges', limit.estimate and (limit.each or each_of_one), own)
      append(rules, 'on_reserve', limit.on_reserve, own)
      append(rules, 'on_finish', limit.finish, own)
      rules.has_nop, rules.needs_dates = rules.has_nop or limit.is_nop, rules.needs_dates or limit.needs_dates
    end
  end
  for _, list_name in ipairs({ 'checks', 'checks_with_room' }) do
    append(rules, list_name, rules.max_rate_age_seconds and guards.rate_age, rules.max_rate_age_seconds)
  end
  return rules
end

return function(pool_key, rules_id)
  local rules = kept[rules_id]
  if not rules then
    if kept_count == MOST_KEPT then kept, kept_count = {}, 0 end
    local text = redis.call('HGET', pool_key, 'rules')
    rules, tree.work = prepare(cjson.decode(text)), tree.work + 20 + #text / 10
    kept[rules_id], kept_count = rules, kept_count + 1
  end
  return rules
end
