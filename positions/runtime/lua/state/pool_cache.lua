-- Pools as they were last saved, kept between calls so that the next need not read them again.
--
-- One is used only if its stored sums, which every save changes, are still the very same. It is taken
-- out meanwhile, so a call that fails or is a dry run leaves nothing behind.

local margin = require('safe_margin')
local tree = require('tree')

-- Redis now and then collects all of Lua's garbage in one go, which takes longer the more is kept.
local MOST_POOLS, MOST_FIELDS = 200, 48

local pool_cache, kept, count = {}, {}, 0

function pool_cache.take(key)
  local pool = kept[key]
  if not pool then return nil end
  kept[key], count = nil, count - 1
  if pool.rates_version == tree.rates_version and redis.call('HGET', key, 'sums') == pool.saved_sums then return pool end
end

function pool_cache.keep(pool)
  if pool.size > MOST_FIELDS then return end
  if pool.is_revalued then margin.reset(pool) end
  if count == MOST_POOLS then kept, count = {}, 0 end
  pool.beat, pool.changed, pool.is_revalued = false, false, false
  kept[pool.key], count = pool, count + 1
end

return pool_cache
