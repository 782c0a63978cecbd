function mpc = three_buses
%THREE_BUSES  A triangle in ohms and kW, converted below the tables.
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [ % number, type, Pd, Qd, Gs, Bs, area, Vm, Va, kV
	1	3	0	0	0	0	1	1	0	20;
	2	2	0	0	0	0	1	1	0	20;
	3	1	9e4	3e4	0	0	1	1	0	20;
];
mpc.gen = [
	1	0	0	50	-50	1	100	1	100	0
	2	0	0	50	-50	1	100	1	100	10
];
mpc.branch = [
	1	2	0	0.4	0	0	0	0	0	0	1	-360	360;
	1	3	0	0.4	0	50	0	0	0	0	1	-360	360;
	2	3	0	0.4	0	0	0	0	0	0	1	-360	360;
];
mpc.gencost = [2 0 0 2 10 0; 2 0 0 2 30 0];
mpc.bus_name = {
	'North; 50% wind';
	'O''Hare }';
	"South";
};
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
ohms = (mpc.bus(1, BASE_KV) * 1e3)^2 / (mpc.baseMVA * 1e6);
mpc.branch(:, 3:4) = mpc.branch(:, 3:4) / ohms;
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD QD]) / 1e3;
