-- Lets mixid trim the fuel and move the throttle of a rusEFI ECU. Written by `mixid init`.
-- Outside a run it only sends signals. The frames are those of rusefi.dbc.

local BUS = $bus
local CYLINDERS = $cylinders
local OPENINGS = $openings -- injectors that open at a time
local HAS_MAF = $has_maf

-- These hold whatever mixid asks. If you widen [limits] in the settings, do so here too.
local MAX_TRIM_PCT = $max_trim_pct
local MAX_THROTTLE_PCT = $max_throttle_pct
local MIN_RPM, MAX_RPM = $min_rpm, $max_rpm
local MAX_COOLANT_C = $max_coolant_c
local MAX_LAMBDA, LEAN_S = $max_lambda, $lean_s
local TIMEOUT_S = $timeout_s
local LAMBDAS = {$lambdas}

local QUIET_S = 1 -- after a drop, this much silence counts as a release
local FUEL_TASK_S = 0.005 -- rusEFI works out the fuel at this period
local TOOTH_S = 0.0003 -- and takes it about this long before an injector opens
local UNKNOWN = 4e9 -- a name that the firmware lacks gives more than this

-- What a run switches off, and the bit of each in the command and the status.
local NAMES = {"fuelClosedLoopCorrectionEnabled", "ltft.enabled", "complexWallModel", "wwaeBeta",
  "tpsAccelEnrichmentThreshold", "tpsDecelEnleanmentThreshold"}
local BITS = {1, 2, 16, 16, 32, 32}
local NOTE = 65536

local own, ours = {}, {} -- the tune's values, and those that we put in their place
local overridden, locked, dropped, disabled = false, false, 0, 0
local count, wanted, throttle = -1, 1, 0
local mult, multBefore, multS, multTurnedS = 1, 1, 0, 0
local openings, isCounting, mark, markS = nil, false, 0, 0
local leanS, statusS = 0, 0
local commandTimer, tickTimer = Timer.new(), Timer.new()
local body, frame = {}, {}
global_can_data = {} -- for luaCanRxWorkaround

local function clip(x, low, high)
  return x < low and low or x > high and high or x
end

local function whole(x, most)
  return (clip(x, 0, most) + 0.5) // 1 | 0
end

local function known(x)
  return x and x > -UNKNOWN and x < UNKNOWN and x or nil
end

local function setting(i)
  return known(getCalibration(NAMES[i]))
end

local function restore()
  for i = 1, 6 do
    -- A value that the tuner has changed since then stays.
    if ours[i] and setting(i) == ours[i] then setCalibration(NAMES[i], own[i], false) end
    ours[i] = nil
  end
  disabled = 0
end

-- A reload clears our variables but not the settings, and a burn even stores those. So the two
-- thresholds, which only need to be out of reach, hold a note of all six original values.
local function switchOff(bits)
  restore()
  disabled = bits
  if bits == 0 then return end
  for i = 1, 6 do own[i] = setting(i) end
  local beta, flags = whole((own[4] or 0) * 10000, 10000), 0
  for i = 1, 3 do flags = flags | whole(own[i] or 0, 1) << (i - 1) end
  ours[5] = NOTE + (whole((own[5] or 0) * 100, 32000) << 8 | beta & 255)
  ours[6] = NOTE + (whole((own[6] or 0) * 100, 32000) << 9 | beta >> 8 << 3 | flags)
  for i = 6, 1, -1 do
    ours[i] = own[i] and (ours[i] or bits & BITS[i] ~= 0 and 0)
    if ours[i] then setCalibration(NAMES[i], ours[i], false) end
  end
end

local function restoreFromNote()
  local first, second = setting(5) or 0, setting(6) or 0
  if first < NOTE or second < NOTE then return end
  local a, b = (first - NOTE) // 1 | 0, (second - NOTE) // 1 | 0
  own = {b & 1, b >> 1 & 1, b >> 2 & 1, ((b >> 3 & 63) << 8 | a & 255) / 10000,
    (a >> 8) / 100, (b >> 9) / 100}
  ours = {0, 0, 0, 0, first, second}
  restore()
  locked, dropped = true, 1
end

local function setMult(value)
  if value == mult then return end
  multBefore, mult, multS, multTurnedS = mult, value, 0, -markS
  setFuelMult(value)
end

local function release()
  wanted = 1
  setMult(1)
  if overridden and setEtbAdd then setEtbAdd(0) end
  overridden = false
  restore()
end

-- The DBC names the causes.
local function drop(cause)
  release()
  locked, dropped = true, cause
end

local function checkTimeout()
  if overridden and commandTimer:getElapsedSeconds() >= TIMEOUT_S then drop(2) end
end

local function onCommand(_, _, dlc, data)
  checkTimeout() -- frames that queued up while the script hung must not prolong the run
  if dlc ~= 8 then return end
  for i = 1, 7 do body[i] = data[i + 1] end
  if crc8_j1850(body, 7) ~= data[1] or data[2] & 15 == count then return end
  count = data[2] & 15
  commandTimer:reset()
  if data[2] & 16 == 0 then
    locked = false
    return release()
  end
  if locked then return end
  if data[2] & 32 ~= 0 then return drop(3) end
  if data[3] & 51 ~= disabled then switchOff(data[3] & 51) end
  local pedal, trim = ((data[4] | data[5] << 8) ~ 32768) - 32768, (data[8] ~ 128) - 128
  throttle = clip(pedal / 100, -MAX_THROTTLE_PCT, MAX_THROTTLE_PCT)
  wanted = 1 + clip(trim / 4, -MAX_TRIM_PCT, MAX_TRIM_PCT) / 100
  if not (overridden and isCounting) then setMult(wanted) end
  overridden, dropped = true, 0
end

local function put(at, value, scale)
  local raw = known(value) and whole(value * scale, 65534) or 65535
  frame[at], frame[at + 1] = raw & 255, raw >> 8
end

local function send(id, length)
  for i = length + 1, 8 do frame[i] = nil end
  txCan(BUS, id, 0, frame)
end

-- Sends each injection's fuel. A new trim waits for an opening, so that the fuel task has it by the
-- next. Where those come too quickly for that, the trim counts by the chance that it was in time.
local fuelMg
local function watchInjectors(tickS, segmentS)
  local now = known(getOutput("fuelInjectionCounter"))
  if now and openings and now ~= openings then
    local segments = whole((now - openings) / OPENINGS, 100)
    if segments == 0 then segments = 1 end
    mark, markS, isCounting = (mark + segments) % 256, 0, true
    multTurnedS = multTurnedS + segments * segmentS
    local share = clip(((multS + multTurnedS - tickS) / 2 - TOOTH_S) / FUEL_TASK_S, 0, 1)
    frame[1] = mark
    put(2, fuelMg and fuelMg * (multBefore + share * (mult - multBefore)), 200)
    send(0x140, 3)
    if share == 1 then setMult(wanted) end
  end
  openings, fuelMg = now, known(getOutput("running.fuel"))
end

local function sendStatus(coolantC)
  local active = overridden and 128 or 0
  for i = 1, 6 do
    local value = setting(i)
    if value and (i < 5 and value > 0 or i > 4 and value < NOTE) then active = active | BITS[i] end
  end
  local airC = getSensor("Iat")
  frame[1], frame[2] = active, dropped
  put(3, coolantC and coolantC + 50, 10)
  put(5, airC and airC + 50, 10)
  send(0x143, 6)
end

function onTick()
  checkTimeout()
  local tickS = tickTimer:getElapsedSeconds()
  tickTimer:reset()
  markS, multS, statusS = markS + tickS, multS + tickS, statusS + tickS
  if commandTimer:getElapsedSeconds() > QUIET_S then locked = false end

  local rpm, coolantC = getSensor("Rpm") or 0, getSensor("Clt")
  local segmentS = 120 / CYLINDERS / clip(rpm, 100, 20000)
  watchInjectors(tickS, segmentS)

  local air, isLean = getSensor(HAS_MAF and "Maf" or "Map"), false
  put(1, rpm, 4)
  put(3, air, HAS_MAF and 40 or 100)
  for bank = 1, #LAMBDAS do
    local lambda = getSensor(LAMBDAS[bank])
    isLean = isLean or not lambda or lambda > MAX_LAMBDA
    put(3 + 2 * bank, lambda, 10000)
  end
  send(0x141, 4 + 2 * #LAMBDAS)
  local kpa = HAS_MAF and getSensor("MapSlow")
  if kpa then
    put(1, kpa, 100)
    send(0x142, 2)
  end

  leanS = overridden and isLean and leanS + tickS or 0
  if overridden then
    if rpm < MIN_RPM or rpm > MAX_RPM then drop(4)
    elseif isCounting and markS > 3 * segmentS + 2 * tickS then drop(5)
    elseif leanS > LEAN_S then drop(6)
    elseif coolantC and coolantC > MAX_COOLANT_C then drop(7)
    elseif setEtbAdd then setEtbAdd(throttle) end
  end
  if statusS >= 0.019 then
    statusS = 0
    sendStatus(coolantC)
  end
end

setFuelMult(1)
restoreFromNote()
commandTimer:reset()
tickTimer:reset()
canRxAdd(BUS, 0x080, onCommand)
setTickRate(500)
