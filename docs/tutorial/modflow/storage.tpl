BEGIN griddata
  ICONVERT
    CONSTANT 0
  SS
    CONSTANT {ss}
END griddata
BEGIN period 1
  STEADY-STATE
END period
BEGIN period 2
  TRANSIENT
END period
BEGIN period 3
  STEADY-STATE
END period
