-- Stands in for rusEFI around a script: only its calls and its math library are in reach.
-- Each line of the input is a call of `start` or `tick`. It is answered by a line of JSON, which
-- lists what the script did.

local UNKNOWN = 4294967296.0
local now, sensors, outputs, settings, workaround = 0, {}, {}, {}, false
local done, receivers = {}, {}

local function note(...)
  done[#done + 1] = "[" .. table.concat({...}, ",") .. "]"
end

local function quoted(text)
  return '"' .. string.gsub(tostring(text), "[^%w :_.,()-]", "'") .. '"'
end

-- The firmware's numbers have 32 bits.
local function float(x)
  if type(x) ~= "number" or x ~= x or math.abs(x) > 3e38 then error("no finite number", 3) end
  return (string.unpack("f", string.pack("f", x)))
end

local function integer(x, least, most)
  local whole = math.type(x) and math.tointeger(x)
  if not whole or whole < least or whole > most then error("bad integer " .. tostring(x), 3) end
  return whole
end

local function bytes(data)
  if #data > 8 then error("more than 8 bytes", 3) end
  local checked = {}
  for i = 1, #data do checked[i] = integer(data[i], 0, 255) end
  return checked
end

local function setter(name)
  return function(x) note(quoted(name), float(x)) end
end

local ecu = {
  math = math,
  setFuelMult = setter("mult"),
  setFuelAdd = setter("add"),
  setEtbAdd = setter("throttle"),
  setTickRate = setter("rate"),
  Timer = {},
}

function ecu.getSensor(name)
  if sensors[name] == nil then error("Invalid sensor type: " .. name, 2) end
  return sensors[name] and float(sensors[name]) or nil
end

function ecu.getOutput(name)
  note('"output"')
  return float(outputs[name] or UNKNOWN)
end

function ecu.getCalibration(name)
  return float(settings[name] or UNKNOWN)
end

function ecu.setCalibration(name, x)
  x = float(x)
  if settings[name] then
    settings[name] = x
    note('"setting"', quoted(name), string.format("%.9g", x))
  end
end

function ecu.txCan(bus, id, extended, data)
  note('"frame"', integer(bus, 1, 3), integer(id, 0, 0x7FF), integer(extended, 0, 0),
    table.unpack(bytes(data)))
end

function ecu.canRxAdd(bus, id, callback)
  receivers[integer(bus, 1, 3) .. " " .. integer(id, 0, 0x7FF)] = callback
end

function ecu.crc8_j1850(data, count)
  local crc = 0xFF
  for _, byte in ipairs({table.unpack(bytes(data), 1, math.min(count, #data))}) do
    crc = crc ~ byte
    for _ = 1, 8 do crc = crc & 0x80 ~= 0 and crc << 1 ~ 0x11D or crc << 1 end
  end
  return crc ~ 0xFF
end

function ecu.Timer.new()
  local since = -1e9 -- until it is reset, a timer has run for very long
  return {
    reset = function() since = now end,
    getElapsedSeconds = function() return float(now - since) end,
  }
end

-- An error ends one call of the script, and the next is made as usual.
local function protected(...)
  local ok, message = pcall(...)
  if not ok then note('"error"', quoted(message)) end
end

local function run(text)
  getmetatable("").__index = nil -- with no string library, strings have no methods
  assert(load(text, "=script", "t", ecu))()
end

function start(time, values, text, lacking, hasWorkaround)
  now, settings, workaround = time, values, hasWorkaround
  for _, name in ipairs(lacking) do ecu[name] = nil end
  protected(run, text)
end

function tick(time, readings, computed, frames, edits)
  now, sensors, outputs = time, readings, computed
  for name, value in pairs(edits) do settings[name] = value end
  for _, frame in ipairs(frames) do
    local bus, id = frame[1], frame[2]
    local callback = receivers[bus .. " " .. id]
    if callback then
      protected(function()
        local data = table.move(frame, 3, #frame, 1, workaround and ecu.global_can_data or {})
        assert(not workaround or ecu.global_can_data, "no global_can_data")
        callback(bus, id, #frame - 2, data)
      end)
    end
  end
  if ecu.onTick then protected(ecu.onTick) end
end

for line in io.lines() do
  assert(load(line))()
  io.write("[", table.concat(done, ","), "]\n")
  io.flush()
  done = {}
end
