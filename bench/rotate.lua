-- Sends the requests of a file in turn. Arguments: the file, in which a NUL ends each request; how
-- many were sent before; and a placeholder, which becomes the request's number.
local heads, tails, number, digits = {}, {}, 0, ""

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
end

function request()
  local position = number % #heads + 1
  number = number + 1
  local tail = tails[position]
  return tail and digits:format(heads[position], number, tail) or heads[position]
end

function done(summary)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  io.write(string.format("\nRESULT %d %d %d\n", summary.requests, summary.duration, failed))
end
