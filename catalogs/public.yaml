# Public data, downloaded on first use.

# ERA5's ten members for 1 and 2 January 2017: temperature and geopotential at 500 and 850 hPa, 3°.
# Copernicus Climate Change Service data, from the samples of ECMWF's cfgrib. Needs the `grib` extra.
era5-members:
  url: https://raw.githubusercontent.com/ecmwf/cfgrib/master/tests/sample-data/era5-levels-members.grib
  checksum: sha256:c144fde61ca5d53702bf6f212775ef2cc783bdd66b6865160bf597c1b35ed898
