BEGIN options
  READASARRAYS
END options
BEGIN period 1
  RECHARGE
    CONSTANT {recharge}
END period
