"""Private. Arrays in, arrays out: no files, clock, settings or logging.

Units are hPa, K, kg/kg, m and degrees. Humidity is specific humidity. Levels run from the top down.
"""
