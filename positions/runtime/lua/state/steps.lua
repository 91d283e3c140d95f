-- How a pool's worst cases change at the coming rolls. Only a tree with `all_dates` keeps them.
--
--   x:DATE    a row of positions.runtime.formats.fields.STEP: for each currency, the change of `up` and `down` on that date
--   dates     the dates that may have such a field, in order and with nothing between them
--   drift     for the dates before the horizon and for the rest: by how much each currency may have
--             moved on any of them since their peaks were last found; see checks/peaks.lua
--
-- No step is dropped because its date has passed. The roll or the report that ends an amount takes its step back.

local amounts = require('amounts')
local fields = require('fields')
local pools = require('pool')
local tree = require('tree')

local BASE, STEP_BYTES, DATE_BYTES, DATES_PER_READ = amounts.BASE, fields.STEP_BYTES, 10, 1000
local add, abs, sub = amounts.add, math.abs, string.sub

local steps = {}

local function text_of(record) return record.text end

local function pack_drift(drift) return cmsgpack.pack(drift.near, drift.far) end

local function padded(code) return string.format('%-16s', code) end

-- A field as it is in this call.
local function record_of(pool, field)
  local known = pool.steps or {}
  if not known[field] then
    known[field] = { field = field, text = pools.read(pool, field) or '', pack = text_of }
    pool.steps, pool.steps_read = known, (pool.steps_read or 0) + 1
  end
  return known[field]
end

function steps.drift(pool)
  if not pool.drift then
    local stored, near, far = pools.read(pool, 'drift'), nil, nil
    if stored then near, far = cmsgpack.unpack(stored) end
    pool.drift = { field = 'drift', near = near or {}, far = far or {}, pack = pack_drift }
  end
  return pool.drift
end

local function note_date(pool, date)
  local index = record_of(pool, 'dates')
  local text, low, high = index.text, 0, #index.text / DATE_BYTES
  while low < high do
    local middle = math.floor((low + high) / 2)
    local found = sub(text, middle * DATE_BYTES + 1, (middle + 1) * DATE_BYTES)
    if found == date then return elseif found < date then low = middle + 1 else high = middle end
  end
  index.text, pool.dirty[index] = sub(text, 1, low * DATE_BYTES) .. date .. sub(text, low * DATE_BYTES + 1), true
end

local function add_step(pool, date, name, up_hi, up_lo, down_hi, down_lo)
  local record = record_of(pool, 'x:' .. date)
  local text, at = record.text, 0
  if text == '' then note_date(pool, date) end
  repeat at = string.find(text, name, at + 1, true) until not at or at % STEP_BYTES == 1
  local a, b, c, d = 0, 0, 0, 0
  if at then a, b, c, d = struct.unpack('<dddd', text, at + #name) else at = #text + 1 end
  a, b = add(a, b, up_hi, up_lo)
  c, d = add(c, d, down_hi, down_lo)
  local step = (a == 0 and b == 0 and c == 0 and d == 0) and '' or name .. struct.pack('<dddd', a, b, c, d)
  record.text, pool.dirty[record] = sub(text, 1, at - 1) .. step .. sub(text, at + STEP_BYTES), true
end

local function size_of(up_hi, up_lo, down_hi, down_lo)
  local up, down = abs(up_hi * BASE + up_lo), abs(down_hi * BASE + down_lo)
  return (up > down and up or down) * 1e-8
end

-- Notes in each currency's list its padded name, and by how much it may move a date of either span.
local function measure(code, list)
  local _, horizon = tree.coming_dates()
  -- What has changed by the horizon is summed exactly: for a spot trade it is nothing at all.
  local near, far, a, b, c, d = 0, 0, 0, 0, 0, 0
  for i = 1, #list do
    local date, up_hi, up_lo, down_hi, down_lo = unpack(list[i])
    if date <= horizon then
      a, b = add(a, b, up_hi, up_lo)
      c, d = add(c, d, down_hi, down_lo)
      near = near + size_of(up_hi, up_lo, down_hi, down_lo)
    else
      far = far + size_of(up_hi, up_lo, down_hi, down_lo)
    end
  end
  list.name, list.near, list.far = padded(code), near, far + size_of(a, b, c, d)
end

-- Takes positions.runtime.formats.messages.Steps. `sign` is 1, or -1 to take them back.
function steps.apply(pool, given, sign)
  local drift = pool.drift or steps.drift(pool)
  for code, list in pairs(given) do
    -- An order's steps serve every pool of its path.
    if not list.name then measure(code, list) end
    for i = 1, #list do
      local step = list[i]
      if step[1] ~= '' then add_step(pool, step[1], list.name, sign * step[2], sign * step[3], sign * step[4], sign * step[5]) end
    end
    tree.work = tree.work + 3 * #list
    if list.near > 0 then drift.near[code], drift.near_usd = (drift.near[code] or 0) + list.near, false end
    if list.far > 0 then drift.far[code], drift.far_usd = (drift.far[code] or 0) + list.far, false end
  end
  pool.dirty[drift] = true
end

-- The dates before `before`, or all, and the row of each. Those that have none any more leave the index.
local function read_rows(pool, before)
  local index, dates, rows = record_of(pool, 'dates'), {}, {}
  local text, at, is_done = index.text, 1, false
  while at < #text and not is_done do
    local some, names = {}, {}
    while at < #text and #some < DATES_PER_READ do
      local date = sub(text, at, at + DATE_BYTES - 1)
      is_done = before and date >= before
      if is_done then break end
      some[#some + 1], names[#some + 1], at = date, 'x:' .. date, at + DATE_BYTES
    end
    for i, stored in ipairs(pools.read_many(pool, names)) do
      local row = pool.steps[names[i]] and pool.steps[names[i]].text or stored
      if row and row ~= '' then dates[#dates + 1], rows[#dates + 1] = some[i], row end
    end
  end
  if #dates * DATE_BYTES < at - 1 then index.text, pool.dirty[index] = table.concat(dates) .. sub(text, at), true end
  return dates, rows
end

-- Goes through the coming dates: all, or those before the horizon. `by_code` starts as pools.worst_cases,
-- and is kept up to date. For each date on which the position changes, and for tomorrow and the horizon,
-- on_change(limbs) is called for each currency that changes, and then on_date(date).
function steps.walk(pool, by_code, to_the_end, on_change, on_date)
  local tomorrow, horizon = tree.coming_dates()
  local dates, rows = read_rows(pool, not to_the_end and horizon)
  local by_name, unpack_step, count, is_past_horizon = {}, struct.unpack, 0, not to_the_end
  for code, limbs in pairs(by_code) do by_name[padded(code)] = limbs end
  -- The dates before the first step are part of the near span too: a later order may put a step among them.
  if not dates[1] or dates[1] > tomorrow then on_date(tomorrow) end
  for i = 1, #dates do
    local date, row = dates[i], rows[i]
    if not is_past_horizon and date >= horizon then
      is_past_horizon = true
      if date > horizon then on_date(horizon) end
    end
    for at = 1, #row, STEP_BYTES do
      local name, up_hi, up_lo, down_hi, down_lo = unpack_step('<c16dddd', row, at)
      local limbs = by_name[name]
      local hi, lo = limbs[1] + up_hi, limbs[2] + up_lo
      if lo >= BASE then hi, lo = hi + 1, lo - BASE end
      limbs[1], limbs[2] = hi, lo
      hi, lo = limbs[3] + down_hi, limbs[4] + down_lo
      if lo >= BASE then hi, lo = hi + 1, lo - BASE end
      limbs[3], limbs[4] = hi, lo
      on_change(limbs)
    end
    count = count + #row / STEP_BYTES
    -- What is overdue leaves at the next roll, together with what is due then.
    if date >= tomorrow then
      on_date(date)
    elseif not dates[i + 1] or dates[i + 1] > tomorrow then
      on_date(tomorrow)
    end
  end
  if not is_past_horizon then on_date(horizon) end
  tree.work = tree.work + count + 2 * #dates
  return count
end

return steps
