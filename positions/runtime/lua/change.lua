-- Every change to a tree other than deciding an order. Nothing here is refused by a limit.
--
-- ARGV[1]: msgpack of positions.runtime.messages.Change. It is safe to send twice: a part of an
-- event is applied once by its number, and an order is changed only from the record that was read.

-- include amounts.lua
-- include tree.lua
-- include pool.lua
-- include alerts.lua

local change = cmsgpack.unpack(ARGV[1])
local step = change.step

local function admission()
  if change.session then
    -- Reports that free a reservation are always taken; only new decisions wait for the backlog.
    return refusal(change.session) or (change.max_backlog and tree.position - tree.copied > change.max_backlog and 'BACKLOG')
  end
  if change.generation ~= tree.generation then return 'CLOSED' end
  if not step then return end
  local seq, part = unpack(redis.call('HMGET', KEYS[1], step.counter, 'part'))
  if tonumber(seq) < step.after then return 'CLOSED' end
  -- Settings are whole states: the same again does no harm, and only an older one must not win.
  if step.counter == 'settings_seq' then return tonumber(seq) > step.seq and 'DONE' end
  if tonumber(seq) >= step.seq or tonumber(part) > step.part then return 'DONE' end
  if tonumber(part) < step.part then return 'CLOSED' end
end

local ORDER_HASHES = { 'live', 'ended:' .. (tree.date or ''), 'ended:' .. (tree.previous_date or '') }

local function find_record(field)
  for _, name in ipairs(ORDER_HASHES) do
    local record = redis.call('HGET', prefix .. name, field)
    if record then return record, name end
  end
  return ''
end

local function define_pool(id, text)
  local key, rules = prefix .. 'pool:' .. id, cjson.decode(text)
  local function max(name)
    -- Just above 0 for a limit of 0, so that a share of it is a number.
    return rules.cents[name] and math.max(rules.cents[name] / 100, 1e-9) or math.huge
  end
  local limits = struct.pack(LIMITS, max('downside'), max('upside'), max('exposure'), max('displacement'),
    max('pending'), max('single_order'), math.min(math.huge, unpack(rules.alert_levels)),
    rules.has_nop and 1 or 0, rules.has_extras and 1 or 0)
  redis.call('HSET', key, 'rules', text, 'limits', limits)
  redis.call('HSETNX', key, 'sums', struct.pack(SUMS, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0))
end

local function write_hash(key, fields)
  for field, value in pairs(fields) do
    if value == '' then redis.call('HDEL', key, field) else redis.call('HSET', key, field, value) end
  end
end

local function move_amounts(pool, move)
  for code, more in pairs(move.holdings) do
    local h = holding(pool, code)
    for i = 1, 7, 2 do h[i], h[i + 1] = add(h[i], h[i + 1], more[i], more[i + 1]) end
    h.changed = true
  end
  for field, more in pairs(move.days) do
    if string.sub(field, 3, 12) >= tree.date then
      local day = day_of(pool, field)
      day[1], day[2] = add(day[1], day[2], more[1], more[2])
      day.changed = true
    end
  end
  pool.live = pool.live + move.live
end

-- Drops the settlement dates that are past, and loads the rest if a limit needs them.
local function go_through_days(pool)
  for _, field in ipairs(redis.call('HKEYS', pool.key)) do
    if string.sub(field, 1, 2) == 'd:' then
      if string.sub(field, 3, 12) < tree.date then
        redis.call('HDEL', pool.key, field)
      elseif pool.has_extras and rules_of(pool).cents.daily_settlement then
        day_of(pool, field)
      end
    end
  end
  pool.has_all_days = true
end

local function write_order(write)
  local name = write.is_live and 'live' or 'ended:' .. tree.date
  local _, old_name = find_record(write.field)
  if old_name and old_name ~= name then redis.call('HDEL', prefix .. old_name, write.field) end
  redis.call('HSET', prefix .. name, write.field, write.record)
  lines[#lines + 1] = (old_name and 'S' or 'D') .. write.record
end

-- Everything that can refuse comes before the first write: Redis does not roll back.
local refused = admission()
if refused then return refused end
for _, write in ipairs(change.orders) do
  if find_record(write.field) ~= write.was then return 'CHANGED' end
end
for id in pairs(change.moves) do
  if not change.rules[id] and not load_pool(id) then
    if not change.skip_missing then
      redis.call('HSET', KEYS[1], 'status', 'broken')
      return 'CLOSED'
    end
    change.moves[id] = nil
  end
end

if change.head.date then
  redis.call('UNLINK', prefix .. ORDER_HASHES[3])
  change.head.previous_date, tree.date = tree.date, change.head.date
end
write_hash(KEYS[1], change.head)
tree.rates = tonumber(change.head.rates) or tree.rates
for name, fields in pairs(change.hashes) do write_hash(prefix .. name, fields) end
for id, text in pairs(change.rules) do define_pool(id, text) end
for _, write in ipairs(change.orders) do write_order(write) end
for id, move in pairs(change.moves) do
  local pool = not change.rules[id] and pools[id] or load_pool(id)
  move_amounts(pool, move)
  if move.all_days then go_through_days(pool) end
  revalue(pool)
  review(pool, change.rules[id] ~= nil)
  save_pool(pool)
end
if change.beat then
  redis.call('HSET', prefix .. 'pool:' .. change.beat, 'beat', string.format('%.0f', microseconds() / 1000))
end
if change.trim_before then redis.call('XTRIM', prefix .. 'stream', 'MINID', change.trim_before) end
for _, line in ipairs(change.lines) do lines[#lines + 1] = line end
append_lines()

if step and step.is_last then
  redis.call('HSET', KEYS[1], step.counter, string.format('%d', step.seq))
end
if step and step.counter == 'fills_seq' then
  redis.call('HSET', KEYS[1], 'part', step.is_last and 0 or step.part + 1)
end
return string.format('%d', tree.position)
