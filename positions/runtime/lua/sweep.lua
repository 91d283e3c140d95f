-- Revalues pools, drops their past settlement dates and reviews all their alerts.
-- It takes positions.runtime.formats.messages.Sweep, and returns how many pools it had time for.

local alerts = require('alerts')
local peaks = require('peaks')
local pools = require('pool')
local rules_of = require('rules')
local tree = require('tree')

return function(sweep)
  if sweep.generation ~= tree.generation then return 'CLOSED' end
  local done = 0
  while done < #sweep.pools and not tree.is_out_of_time() do
    done = done + 1
    -- It may be named before it is published.
    local pool = pools.load(sweep.pools[done], rules_of)
    if pool then
      pools.forget_days(pool)
      pools.load_all_days(pool)
      pools.revalue(pool)
      if tree.all_dates and pool.rules.has_peaks then peaks.refresh(pool) end
      alerts.review(pool)
      pools.save(pool)
    end
  end
  tree.append_lines()
  return done
end
