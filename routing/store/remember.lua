-- Keeps the path of a request, unless one from a later version of the graph is kept.
-- ARGV: request, path, the version and mark of the copy that found it, most paths.
local paths, path_versions, marks = KEYS[1], KEYS[2], KEYS[3]
local request, path, version, mark, max_paths = ARGV[1], ARGV[2], ARGV[3], ARGV[4], tonumber(ARGV[5])

-- After a flush or a restore, the copy's version says nothing about this graph.
if not redis.call('ZSCORE', marks, mark) then
  return
end

local kept = redis.call('ZSCORE', path_versions, request)
if kept and tonumber(kept) > tonumber(version) then
  return
end
if not kept and redis.call('ZCARD', path_versions) >= max_paths then
  redis.call('HDEL', paths, redis.call('ZPOPMIN', path_versions)[1])
end
redis.call('HSET', paths, request, path)
redis.call('ZADD', path_versions, version, request)
