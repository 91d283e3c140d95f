-- Decides a list of orders of one tree, in order, and reserves those that pass.
--
-- It takes positions.runtime.formats.messages.Check. The reply is the stream's position and then one line per
-- order decided: empty if accepted, 'R' and the reasons, or 'K' and the record of a known id. It stops
-- early rather than hold up other gateways, and the caller sends the rest again. Sent twice, it finds
-- every id known.

local alerts = require('alerts')
local amounts = require('amounts')
local fields = require('fields')
local guards = require('guards')
local margin = require('safe_margin')
local pools = require('pool')
local reasons = require('reasons')
local reservations = require('reservations')
local rules_of = require('rules')
local tree = require('tree')
local pool_cache = require('pool_cache')

local BASE, read_candidate, reserve, checks_for = amounts.BASE, fields.read_candidate, reservations.reserve, margin.checks_for

-- One table serves every order in turn: making one costs as much as a check.
local order = {}

-- A swap is as large as its larger leg, which `order` stands for. Its far part has no size of its own.
local function read_swap(swap)
  local far, bought, sold = swap.far, swap.offsets[order.buy_ccy], swap.offsets[order.sell_ccy]
  far.buy_ccy, far.sell_ccy, far.buys_base = order.sell_ccy, order.buy_ccy, not order.buys_base
  far.day, far.buy_amt, far.sell_amt, far.size = 'd:' .. far.settle_date .. ':' .. far.sell_ccy, 0, 0, 0
  order.due_hi, order.due_lo = swap.due_hi, swap.due_lo
  local function whole(hi, lo, offset, other_hi, other_lo)
    hi, lo = amounts.add(hi, lo, unpack(offset))
    return amounts.estimate(amounts.add(hi, lo, other_hi, other_lo))
  end
  return whole(order.buy_hi, order.buy_lo, bought, far.sell_hi, far.sell_lo),
    whole(order.sell_hi, order.sell_lo, sold, far.buy_hi, far.buy_lo)
end

local function read_order(given, rates)
  read_candidate(order, given)
  local replace = order.replace
  order.day, order.raises = 'd:' .. order.settle_date .. ':' .. order.sell_ccy, not replace or replace.raises
  order.kind, order.through, order.is_new = false, false, not replace or replace.reopens
  if order.faults then return end
  local buy_amt, sell_amt = (order.buy_hi * BASE + order.buy_lo) * 1e-8, (order.sell_hi * BASE + order.sell_lo) * 1e-8
  if order.is_cash_settled then order.due_hi, order.due_lo = 0, 0 else order.due_hi, order.due_lo = order.sell_hi, order.sell_lo end
  if order.swap then buy_amt, sell_amt = read_swap(order.swap) end
  order.buy_amt, order.sell_amt = buy_amt, sell_amt
  order.size = (buy_amt * rates[order.buy_ccy].rate + sell_amt * rates[order.sell_ccy].rate) / 2
end

-- From the root down to the user. The second result says why the tree cannot decide.
local function load_path(ids)
  local path = { stopped_at = 0 }
  for id in string.gmatch(ids, '%d+') do
    local pool = tree.pools[id] or pools.load(id, rules_of, order)
    if not pool then return nil, tree.mark_broken() end
    if (pool.rules.needs_dates or tree.all_dates) and not tree.orders_dated then return nil, 'BEHIND' end
    if pool.rates_version ~= tree.rates_version then pools.revalue(pool) end
    path[#path + 1], pool.depth = pool, #path + 1
  end
  guards.check_path(path)
  return path
end

local function check_modes(path)
  order.stopped_at, order.reasons = path.stopped_at, path.reasons and { unpack(path.reasons) } or false
  if not (path.has_nop or order.faults) then
    reasons.reject(order, path[#path], { code = 'NO_LIMIT', detail = 'no NOP limit is set on the path' })
  end
end

local function refuse_faulty(path)
  local user, checks = path[#path], path[#path].rules.checks_of_faulty
  order.reasons, order.stopped_at = order.reasons or {}, user.depth
  for _, fault in ipairs(order.faults) do table.insert(order.reasons, fault) end
  for i = 1, #checks, 2 do checks[i](checks[i + 1], user, order) end
end

local function reserve_and_check_limits(path)
  local work, user, has_held_rates = 0, #path, tree.has_held_rates
  for depth = user, 1, -1 do
    local pool = path[depth]
    reserve(pool, order, 1)
    if depth == user then order.closes_held = has_held_rates and guards.closes_held(pool, order) end
    local checks = checks_for(pool, order)
    for i = 1, #checks, 2 do checks[i](checks[i + 1], pool, order) end
    if path.is_deescalating and pool.mode == 'deescalation' then guards.deescalation(pool, order) end
    if has_held_rates and depth == user then guards.rate_held(pool, order) end
    work = work + 5 + #checks / 3
  end
  tree.work = tree.work + work
end

local function keep_or_take_back(path)
  local is_refused = order.reasons
  for depth = 1, #path do
    if is_refused then reserve(path[depth], order, -1) else path[depth].changed = true end
  end
end

local function decide(path)
  check_modes(path)
  if order.faults then return refuse_faulty(path) end
  reserve_and_check_limits(path)
  keep_or_take_back(path)
end

-- Field -> record, of the ids that these orders take or replace.
local function known_records(candidates, known)
  local names, n = {}, 0
  for i = 1, #candidates do
    local field, replace = fields.ids_of_candidate(candidates[i])
    names[n + 1], n = field, n + 1
    if replace then names[n + 1], n = replace.current_field, n + 1 end
  end
  local found = tree.records(names)
  for i = 1, n do
    if found[i] and not known[names[i]] then known[names[i]] = found[i] end
  end
  return known
end

local function store(live, ended)
  for _, pool in pairs(tree.pools) do
    local on_finish = pool.rules.on_finish
    for i = 1, on_finish and #on_finish or 0, 2 do on_finish[i](on_finish[i + 1], pool) end
    if pool.changed or pool.is_revalued then
      alerts.review(pool)
      pools.save(pool)
      pool_cache.keep(pool)
    end
  end
  local live_key, ended_key = tree.order_hashes()
  if #live > 0 then redis.call('HSET', live_key, unpack(live)) end
  if #ended > 0 then redis.call('HSET', ended_key, unpack(ended)) end
  tree.append_lines()
end

local function carried_pools()
  local carried = {}
  for id, pool in pairs(tree.pools) do
    local n = #carried
    carried[n + 1], carried[n + 2] = id, pools.carry(pool)
  end
  return carried
end

return function(message, server)
  local cached, candidates, dry_run, max_backlog = fields.unpack_check(message)
  local refused = tree.refusal(cached, server)
  if refused then return refused end
  if tree.now_ms() > (tonumber(tree.lease_ms) or 0) then return 'BEHIND' end
  if tree.is_backlogged(max_backlog) then return 'BACKLOG' end
  tree.carried = dry_run and dry_run.pools

  local known, rates, lines = known_records(candidates, dry_run and dry_run.records or {}), tree.rates(), tree.lines
  local paths, verdicts, live, ended = {}, { '' }, {}, {}
  local function remember(hash, field, record, kind)
    local n = #hash
    hash[n + 1], hash[n + 2], known[field], lines[#lines + 1] = field, record, record, kind .. record
  end

  for i = 1, #candidates do
    read_order(candidates[i], rates)
    local field, replace = order.field, order.replace
    if known[field] then
      verdicts[i + 1] = 'K' .. known[field]
    elseif replace and (known[replace.current_field] or '') ~= replace.current_was then
      break -- The order that it replaces has changed since the caller read it.
    else
      local path = paths[order.path]
      if not path then
        path, refused = load_path(order.path)
        if refused then return refused end
        paths[order.path] = path
      end
      decide(path)
      if order.reasons then
        local text = cjson.encode(order.reasons)
        remember(ended, field, order.record .. '\t' .. text, 'D')
        verdicts[i + 1] = 'R' .. text
      else
        remember(live, field, order.record, 'D')
        if replace then remember(live, replace.current_field, replace.current_becomes, 'S') end
        verdicts[i + 1] = ''
      end
    end
    if tree.is_out_of_time() then break end
  end

  if not dry_run then store(live, ended) end
  verdicts[1] = string.format('%d', tree.position)
  local reply = table.concat(verdicts, '\n')
  return dry_run and { reply, carried_pools() } or reply
end
