-- One page of the records that changed after a version.
-- ARGV: that version, the mark that came with it, page size.
-- Returns: 1 if the caller must start over, the version reached, the newest mark, the records as lines.
local records, changes, marks = KEYS[1], KEYS[2], KEYS[3]
local version, mark, page_size = ARGV[1], ARGV[2], ARGV[3]

local start_over = 0
if mark ~= '' and not redis.call('ZSCORE', marks, mark) then
  start_over, version = 1, '0'
end

local lines = ''
local markets = redis.call('ZRANGE', changes, '(' .. version, '+inf', 'BYSCORE', 'LIMIT', 0, page_size)
if #markets > 0 then
  version = redis.call('ZSCORE', changes, markets[#markets])
  lines = table.concat(redis.call('HMGET', records, unpack(markets)), '\n')
end
return {start_over, tonumber(version), redis.call('ZRANGE', marks, -1, -1)[1] or '', lines}
