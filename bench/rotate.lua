-- Sends each line of the file named after "--" as the Authorization header, in turn.
-- A second argument is a body to POST.
local requests, position = {}, 0

function init(args)
  local body = args[2] ~= "" and args[2] or nil
  for credential in io.lines(args[1]) do
    requests[#requests + 1] = wrk.format(body and "POST", nil, { Authorization = credential }, body)
  end
end

function request()
  position = position % #requests + 1
  return requests[position]
end

function done(summary)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  io.write(string.format("\nRESULT %d %d %d\n", summary.requests, summary.duration, failed))
end
