NAME depot
ROWS
 N  cost
 L  room
COLUMNS
    first  'MARKER'  'INTORG'
    size   cost   5   room  -5
    make   cost  -3   room   2
    last   'MARKER'  'INTEND'
RHS
    rhs    room   2
BOUNDS
 UP bnd    size   3
 UP bnd    make   20
ENDATA
