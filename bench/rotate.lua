-- Sends the requests of a file in turn. Arguments: the file, in which a NUL ends each request; how
-- many were sent before; a placeholder, which becomes the request's number; and the seconds of
-- lead-in, whose requests are counted apart.
local ffi = require("ffi")
ffi.cdef("typedef struct { long seconds, nanos; } timespec; int clock_gettime(int, timespec *);")

local heads, tails, number, digits = {}, {}, 0, ""
local lead_in_ends, load_thread
in_lead_in = 0 -- global, so that done() can read it from the thread

local function now()
  local time, monotonic = ffi.new("timespec"), 1
  ffi.C.clock_gettime(monotonic, time)
  return tonumber(time.seconds) + tonumber(time.nanos) / 1e9
end

function setup(thread)
  load_thread = thread
end

function init(args)
  number, digits = tonumber(args[2]), "%s%0" .. #args[3] .. "d%s"
  local text, start = assert(io.open(args[1], "rb")):read("*a"), 1
  while start <= #text do
    local stop = text:find("\0", start, true)
    local whole = text:sub(start, stop - 1)
    local first, last = whole:find(args[3], 1, true)
    heads[#heads + 1] = first and whole:sub(1, first - 1) or whole
    tails[#heads] = first and whole:sub(last + 1) or false
    start = stop + 1
  end
  lead_in_ends = args[4] ~= "0" and now() + tonumber(args[4])
end

function request()
  if lead_in_ends then
    if now() < lead_in_ends then in_lead_in = in_lead_in + 1 else lead_in_ends = false end
  end
  local position = number % #heads + 1
  number = number + 1
  local tail = tails[position]
  return tail and digits:format(heads[position], number, tail) or heads[position]
end

function done(summary, latency)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  local early = load_thread:get("in_lead_in")
  local result = "\nRESULT %d %d %d %d %.0f\n"
  io.write(result:format(summary.requests, early, summary.duration, failed, latency.mean))
end
