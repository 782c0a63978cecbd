\ The problem of free.qps, as a person might type it.
Minimize
 cost: 1.5 x - 2 y + 0 z + 0 u + 0 v + 0 w + 7
   + [ 2 x ^ 2 - 2 x * y + 4 y ^ 2 + z ^ 2 ] / 2
Subject To
 cap: x + y <= 4
 demand: 1 <= 2 x + v <= 4
 balance: y = 0.25
 above: -1 <= y <= 1
 below: 2 >= z >= -0.5
 band: -1.5 <= - z + 0.5 u <= 1000.5
Bounds
 x <= 4
 y >= -1
 z free
 -inf <= u <= -0.5
 v = 0.75
End
