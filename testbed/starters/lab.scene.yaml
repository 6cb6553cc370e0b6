  noise_dbfs: -65
  room:                     # docs/room.md; here rcs_db is relative to 1 square metre
    size_m: [8, 12, 3]      # width, depth and height
    array_m: [0, 0.5, 1.2]  # the array: off the middle, from the wall behind it, and above the floor
  interference:
    - {power_dbm: -55, frequency_hz: 2.45e9, bandwidth_hz: 20.0e6, duty: 0.1, burst_s: 0.3e-3}   # Wi-Fi
    - {power_dbm: -75, offset_hz: 1.3e6}                                                         # a spur
