# A bench profile of mixid, for the setting estimator.profile.
# As written, its id is bbd539357357. Any edit of a value gives it another.
# Levels are at 2000 rpm and 50% load.
# std is the standard deviation. Delete a value, and each run estimates it by itself.
format = 1
results = 22  # that it was learnt from, one per run and bank
cylinder_log_odds = 6.0  # for a film per cylinder

[sensor_time_constant_s]
# The lambda sensor's time constant, in s.
# Over the map: level * x^slope, where x is speed * load over that of the level.
bank_1 = { value = 0.044532, std = 0.001106 }
bank_2 = { value = 0.044602, std = 0.001111 }
slope = { value = -0.025839, std = 0.02159 }

[sensor_asymmetry]
# The share by which it is longer towards lean and shorter towards rich.
bank_1 = { value = 0.032454, std = 0.004237 }
bank_2 = { value = 0.038159, std = 0.004296 }

[mixing_s]
# A second lag ahead of the sensor: mixing in the exhaust, the meter's filter, in s.
# Over the map: (level + slope * ln(x)) * x^-0.3, where x is speed * load over that of the level.
bank_1 = { value = 0.010699, std = 0.0004186 }
bank_2 = { value = 0.010279, std = 0.0004094 }
slope = { value = -3.2505e-05, std = 0.0003967 }

[transport_flow_share]
# The share of the dead time that goes inversely with the air flow.
level = { value = 0.48506, std = 0.0573 }

[residual_share]
# The share of a cylinder's exhaust that is left from its last cycle.
# Over the map: (level + slope * ln(x)) * x^-0.5, where x is load over that of the level.
level = { value = 0.075832, std = 0.0178 }
slope = { value = 0.0097382, std = 0.01262 }

[residual_curvature]
# Whether that gas mixes as 1 / lambda (1) or as lambda (0).
level = { value = 0.38169, std = 0.3822 }

[hfm_lag_s]
# The HFM's lag and the age of its signal, in s.
# Over the map: level + slope * ln(x), where x is speed over that of the level.
level = { value = 0.013765, std = 0.0008561 }
slope = { value = -0.00097301, std = 0.0008712 }

[film_load_exponent]
# The slow film's time constant goes with manifold pressure to this power.
# Over the map: level + slope * ln(x), where x is load over that of the level.
level = { value = -0.63999, std = 0.01985 }
slope = { value = -0.052208, std = 0.02277 }

[film_steady_evaporation]
# Whether that film evaporates always (1) or in the intake only (0).
level = { value = 0.93845, std = 0.07344 }

[rail_droop]
# The share of injector flow that is lost per share of manifold pressure gained.
# Over the map: level * x^1, where x is load over that of the level.
level = { value = 0.0023717, std = 0.008616 }

[air_gain]
# The small-signal gain from the HFM to the manifold.
# Over the map: level + slope * ln(x), where x is speed * load over that of the level.
level = { value = 1.0016, std = 0.007029 }
slope = { value = -0.0031482, std = 0.00454 }

[pressure_lag_s]
# The lag of the manifold pressure sensor, in s.
level = { value = 0.0015, std = 0.0015 }

[correlation]
# Of the values' errors. Leave it as it is.
order = [
  "sensor_time_constant_s.bank_1",
  "sensor_time_constant_s.bank_2",
  "sensor_time_constant_s.slope",
  "sensor_asymmetry.bank_1",
  "sensor_asymmetry.bank_2",
  "mixing_s.bank_1",
  "mixing_s.bank_2",
  "mixing_s.slope",
  "transport_flow_share.level",
  "residual_share.level",
  "residual_share.slope",
  "residual_curvature.level",
  "hfm_lag_s.level",
  "hfm_lag_s.slope",
  "film_load_exponent.level",
  "film_load_exponent.slope",
  "film_steady_evaporation.level",
  "rail_droop.level",
  "air_gain.level",
  "air_gain.slope",
  "pressure_lag_s.level",
]
rows = [
  [1.0],
  [0.609683, 1.0],
  [-0.614986, -0.610078, 1.0],
  [0.114654, 0.049573, 0.010361, 1.0],
  [0.043515, 0.110978, 0.009215, 0.215784, 1.0],
  [-0.611515, -0.369541, 0.430319, -0.057887, -0.029643, 1.0],
  [-0.379427, -0.616543, 0.416153, -0.033613, -0.057099, 0.295751, 1.0],
  [0.460763, 0.449473, -0.627051, 0.001307, -0.003302, -0.341853, -0.391188, 1.0],
  [0.045547, 0.046045, -6.9e-05, 0.198616, 0.205032, -0.013016, -0.015286, 0.010685, 1.0],
  [-0.058066, -0.059354, 0.221047, 0.09128, 0.069457, 0.015696, 0.024746, -0.170919, 0.10089, 1.0],
  [0.185488, 0.185203, -0.276278, 0.041064, 0.028997, -0.130252, -0.105789, 0.075527, 0.008339, 0.479313, 1.0],
  [0.037959, 0.034012, 0.039207, -0.368684, -0.37933, 0.005154, 0.00095, -0.002287, -0.106979, 0.267281, 0.10217, 1.0],
  [0.024753, 0.025894, -0.025264, 0.02703, 0.022243, -0.011134, -0.007695, -0.006586, 0.01652, 0.193252, 0.063261, 0.043861, 1.0],
  [-0.137309, -0.143014, 0.166306, -0.018225, -0.019651, 0.112575, 0.107666, -0.04116, -0.032542, -0.054854, 0.101178, -0.01503, -0.743391, 1.0],
  [0.288467, 0.289937, -0.112818, 0.056637, 0.056311, -0.202542, -0.204259, 0.060082, 0.145989, -0.006507, -0.184373, 0.018317, -0.325426, -0.00206, 1.0],
  [-0.036908, -0.037478, 0.15704, 0.014448, 0.016756, 0.024444, 0.02496, -0.149872, 0.061458, -0.081808, -0.189601, -0.02918, -0.041006, -0.084471, 0.520481, 1.0],
  [0.231436, 0.23256, 0.030697, 0.095418, 0.081123, -0.115516, -0.124537, 0.002994, 0.168509, 0.608803, 0.121715, 0.203239, -0.328278, 0.059055, 0.556952, 0.145496, 1.0],
  [0.00054, -0.002109, -0.040374, -0.001162, 0.00077, 0.003576, 0.008143, 0.009123, 0.190554, -0.009815, -0.208195, -0.007991, 0.135236, -0.111742, 0.44989, 0.317379, 0.220341, 1.0],
  [0.009193, 0.011393, 0.032061, 0.002254, -0.00062, -0.010523, -0.014759, -0.002073, -0.181681, 0.003976, 0.206225, 0.006558, -0.066685, 0.067392, -0.418885, -0.320458, -0.234718, -0.940351, 1.0],
  [-0.018108, -0.016492, 0.051867, -0.006134, -0.007126, 0.012508, 0.008621, -0.024317, -0.143872, 0.011394, 0.128052, 0.01048, -0.119695, 0.148386, -0.348206, -0.154974, -0.18108, -0.760185, 0.598028, 1.0],
  [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0],
]
