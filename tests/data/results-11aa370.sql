PRAGMA application_id = 1396986452;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE campaign (key TEXT PRIMARY KEY, value TEXT NOT NULL);
INSERT INTO "campaign" VALUES('mode','"mock"');
INSERT INTO "campaign" VALUES('engine','"simulate"');
INSERT INTO "campaign" VALUES('power_kind','"rf"');
INSERT INTO "campaign" VALUES('raw_unit','"W"');
INSERT INTO "campaign" VALUES('scale','{}');
INSERT INTO "campaign" VALUES('config_file','"released.toml"');
INSERT INTO "campaign" VALUES('random_start','false');
INSERT INTO "campaign" VALUES('config','{"bench":{"mode":"mock","frequency_hz":915000000,"band_hz":null},"bus":{"address":"tcp://127.0.0.1:5555","lease_s":2.0,"rejoin_s":20.0,"retries":3,"keys":null,"insecure":false},"et":[{"id":1,"radio":"pluto","gain_db":-20.0,"max_gain_db":null,"position_m":null,"uri":null,"serial":null,"xo_correction":40000000,"carrier":"zero-if","timeout_s":1.0},{"id":2,"radio":"pluto","gain_db":-20.0,"max_gain_db":null,"position_m":null,"uri":null,"serial":null,"xo_correction":40000000,"carrier":"zero-if","timeout_s":1.0}],"er":{"meter":"scpi","settle_s":0.0,"averages":1,"position_m":null,"detector":null,"slope_mv_per_db":null,"intercept_dbm":null,"load_ohm":null,"calibration_file":null,"measures":null,"floor_dbm":null,"timeout_s":2.0,"resource":null,"query":"READ?","unit":"dBm","setup":[],"visa_library":"@py","preset":null,"frequency_command":"","frequency_query":"","trigger":[],"poll_status":false,"field":1,"line_ending":"LF","open_delay_s":0.0,"baud":9600,"data_bits":8,"parity":"none","stop_bits":1,"flow_control":"none"},"experiment":[{"name":"experiment-1","point":1,"protocol":"sequential","windows":1,"hold_slots":2,"trials":2,"algorithm":"a2","bits":1,"seed":1,"maintain":"none"},{"name":"experiment-1","point":2,"protocol":"fringe","windows":1,"hold_slots":2,"trials":2,"phase_bits":6,"max_rounds":4,"clocks":"shared","seed":1,"maintain":"none"}],"mock":{"ets":2,"channel_file":null,"tx_power_dbm":30.0,"rectenna_file":null,"noise_db":0.2,"noise_floor_dbm":null,"drift_deg_per_slot":0.0,"frequency_offset_hz":0.0,"frequency_walk_hz":0.0,"unknown_lo_phase":false,"meter_time_constant_s":0.0,"feedback_bit_error_rate":0.0,"dead_ets":[],"detector":null,"write_latency_s":0.0005,"channel":"paper","er_velocity_m_s":{"x":0.0,"y":0.0,"z":0.0}}}');
INSERT INTO "campaign" VALUES('plan','{"[bench]":{"mode":"mock","frequency_hz":915000000,"band_hz":null},"[[et]]":[{"id":1,"radio":"pluto","gain_db":-20.0,"max_gain_db":null,"position_m":null},{"id":2,"radio":"pluto","gain_db":-20.0,"max_gain_db":null,"position_m":null}],"[er]":[{"meter":"scpi","settle_s":null,"averages":1,"position_m":null},{"detector":null,"slope_mv_per_db":null,"intercept_dbm":null,"load_ohm":null,"calibration_file":null,"measures":null,"floor_dbm":null}],"[[experiment]]":[["experiment-1",{"protocol":"sequential","windows":1,"hold_slots":2,"trials":2,"algorithm":"a2","bits":1,"seed":1,"maintain":"none"}],["experiment-1",{"protocol":"fringe","windows":1,"hold_slots":2,"trials":2,"phase_bits":6,"max_rounds":4,"clocks":"shared","seed":1,"maintain":"none"}]],"calibration_file":null,"[mock]":{"ets":2,"channel_file":null,"tx_power_dbm":30.0,"rectenna_file":null,"noise_db":0.2,"noise_floor_dbm":null,"drift_deg_per_slot":0.0,"frequency_offset_hz":0.0,"frequency_walk_hz":0.0,"unknown_lo_phase":false,"meter_time_constant_s":0.0,"feedback_bit_error_rate":0.0,"dead_ets":[],"detector":null,"write_latency_s":0.0005,"channel":"paper","er_velocity_m_s":{"x":0.0,"y":0.0,"z":0.0}},"channel_file":null,"rectenna_file":null}');
INSERT INTO "campaign" VALUES('notes','{}');
INSERT INTO "campaign" VALUES('runners_table','{}');
INSERT INTO "campaign" VALUES('config_texts','["[mock]\nets = 2\nnoise_db = 0.2\n\n[[experiment]]\nprotocol = [\"sequential\", \"fringe\"]\nwindows = 1\nhold_slots = 2\ntrials = 2\n"]');
INSERT INTO "campaign" VALUES('stopped_by','""');
CREATE TABLE phases (
    trial_id INTEGER NOT NULL REFERENCES trials, et INTEGER NOT NULL, is_on INTEGER NOT NULL,
    phase_deg REAL NOT NULL, alone_w REAL, arrival_deg REAL, PRIMARY KEY (trial_id, et)
) WITHOUT ROWID;
INSERT INTO "phases" VALUES(1,1,1,0.0,1.52917180176451164758e-05,36.673272657941);
INSERT INTO "phases" VALUES(1,2,1,-90.0,3.58803285659716326939e-05,2.63033177272736793392e+01);
INSERT INTO "phases" VALUES(2,1,1,0.0,1.52917180176451164758e-05,36.673272657941);
INSERT INTO "phases" VALUES(2,2,1,-7.87499999999999857882e+01,3.58803285659716326939e-05,3.75533177272736935488e+01);
INSERT INTO "phases" VALUES(3,1,1,0.0,5.06758788858145e-05,-1.29322280487917169006e+02);
INSERT INTO "phases" VALUES(3,2,1,-90.0,1.15713965809013817121e-05,1.67146592762985051199e+02);
INSERT INTO "phases" VALUES(4,1,1,0.0,5.06758788858145e-05,-1.29322280487917169006e+02);
INSERT INTO "phases" VALUES(4,2,1,-2.25000000000000248694e+01,1.15713965809013851013e-05,-1.25353407237014963021e+02);
CREATE TABLE points (
    id INTEGER PRIMARY KEY, experiment TEXT NOT NULL, point INTEGER NOT NULL, protocol TEXT NOT NULL,
    ets INTEGER NOT NULL, planned INTEGER NOT NULL, parameters TEXT NOT NULL, swept TEXT NOT NULL
);
INSERT INTO "points" VALUES(1,'experiment-1',1,'sequential',2,2,'{"protocol":"sequential","windows":1,"hold_slots":2,"trials":2,"algorithm":"a2","bits":1,"seed":1,"maintain":"none"}','["protocol"]');
INSERT INTO "points" VALUES(2,'experiment-1',2,'fringe',2,2,'{"protocol":"fringe","windows":1,"hold_slots":2,"trials":2,"phase_bits":6,"max_rounds":4,"clocks":"shared","seed":1,"maintain":"none"}','["protocol"]');
CREATE TABLE runs (
    id INTEGER PRIMARY KEY, started TEXT NOT NULL, ended TEXT, software TEXT NOT NULL, devices TEXT NOT NULL
);
INSERT INTO "runs" VALUES(1,'2026-12-20T05:20:24.518+00:00','2026-12-20T05:20:24.525+00:00','{"host":"lab","runner":"sdr-testbed 0.1.0, Python 3.11.2, libzmq 4.3.5","numpy":"2.4.6","pyzmq":"27.3.0","msgspec":"0.23.0","pyadi-iio":"0.0.21","pylibiio":"0.25"}','{}');
CREATE TABLE slots (
    trial_id INTEGER NOT NULL REFERENCES trials, reading INTEGER NOT NULL, stage TEXT NOT NULL,
    slot INTEGER NOT NULL, time_s REAL NOT NULL, power_w REAL, raw REAL NOT NULL, flags INTEGER NOT NULL,
    efficiency REAL, PRIMARY KEY (trial_id, reading)
) WITHOUT ROWID
;
INSERT INTO "slots" VALUES(1,1,'train',1,0.001,1.03714827614953907885e-04,1.03714827614953907885e-04,0,9.92193321107720738183e-01);
INSERT INTO "slots" VALUES(1,2,'train',2,0.002,4.95972293454456e-06,4.95972293454456e-06,0,5.19259951599640515174e-02);
INSERT INTO "slots" VALUES(1,3,'check',1,0.003,9.63310010411008634662e-05,9.63310010411008634662e-05,0,9.92193321107720738183e-01);
INSERT INTO "slots" VALUES(1,4,'hold',3,0.004,1.01420129919622790818e-04,1.01420129919622790818e-04,0,9.92193321107720738183e-01);
INSERT INTO "slots" VALUES(1,5,'hold',4,0.005,9.65478539424381872711e-05,9.65478539424381872711e-05,0,9.92193321107720738183e-01);
INSERT INTO "slots" VALUES(2,1,'train',1,0.001,0.0,0.0,0,0.0);
INSERT INTO "slots" VALUES(2,2,'train',2,0.002,1.49010275144187745704e-05,1.49010275144187745704e-05,0,1.56006836027676648592e-01);
INSERT INTO "slots" VALUES(2,3,'train',3,0.003,1.51465388489239537565e-05,1.51465388489239537565e-05,0,1.56006836027676648592e-01);
INSERT INTO "slots" VALUES(2,4,'train',4,0.004,1.5946724536113325593e-05,1.5946724536113325593e-05,0,1.56006836027676648592e-01);
INSERT INTO "slots" VALUES(2,5,'train',5,0.005,0.0,0.0,0,0.0);
INSERT INTO "slots" VALUES(2,6,'train',6,0.006,0.0,0.0,0,0.0);
INSERT INTO "slots" VALUES(2,7,'train',7,0.007,0.0,0.0,0,0.0);
INSERT INTO "slots" VALUES(2,8,'train',8,0.008,0.0,0.0,0,0.0);
INSERT INTO "slots" VALUES(2,9,'train',9,9.00000000000000105471e-03,0.0,0.0,0,0.0);
INSERT INTO "slots" VALUES(2,10,'train',10,1.00000000000000019428e-02,0.0,0.0,0,0.0);
INSERT INTO "slots" VALUES(2,11,'train',11,1.1000000000000002831e-02,5.96721000906324109715e-05,5.96721000906324109715e-05,0,6.08090520746647378302e-01);
INSERT INTO "slots" VALUES(2,12,'train',12,1.20000000000000037192e-02,4.93462553288718233038e-06,4.93462553288718233038e-06,0,5.19259951599640515174e-02);
INSERT INTO "slots" VALUES(2,13,'train',13,1.30000000000000046074e-02,4.01903110883440088576e-05,4.01903110883440088576e-05,0,4.36028795521037348947e-01);
INSERT INTO "slots" VALUES(2,14,'train',14,1.40000000000000054956e-02,1.02222254311584755527e-04,1.02222254311584755527e-04,0,9.92193321107720738183e-01);
INSERT INTO "slots" VALUES(2,15,'check',1,1.50000000000000063837e-02,9.42440210938686e-05,9.42440210938686e-05,0,9.999436232911332878e-01);
INSERT INTO "slots" VALUES(2,16,'hold',15,1.60000000000000072719e-02,9.69366815474171711862e-05,9.69366815474171711862e-05,0,9.999436232911332878e-01);
INSERT INTO "slots" VALUES(2,17,'hold',16,1.70000000000000081601e-02,9.92043424853965771434e-05,9.92043424853965771434e-05,0,9.999436232911332878e-01);
INSERT INTO "slots" VALUES(3,1,'train',1,0.001,7.99835535826878515127e-05,7.99835535826878515127e-05,0,0.757452431459356);
INSERT INTO "slots" VALUES(3,2,'train',2,0.002,4.34281982026964478386e-05,4.34281982026964478386e-05,0,0.367380230863934);
INSERT INTO "slots" VALUES(3,3,'check',1,0.003,8.85171734813869e-05,8.85171734813869e-05,0,0.757452431459356);
INSERT INTO "slots" VALUES(3,4,'hold',3,0.004,8.29674938092227540371e-05,8.29674938092227540371e-05,0,0.757452431459356);
INSERT INTO "slots" VALUES(3,5,'hold',4,0.005,8.53686220671887621702e-05,8.53686220671887621702e-05,0,0.757452431459356);
INSERT INTO "slots" VALUES(4,1,'train',1,0.001,0.0,0.0,0,0.0);
INSERT INTO "slots" VALUES(4,2,'train',2,0.002,5.41246241705911539706e-05,5.41246241705911539706e-05,0,4.57866495644316862101e-01);
INSERT INTO "slots" VALUES(4,3,'train',3,0.003,5.35070538333038707868e-05,5.35070538333038707868e-05,0,4.57866495644316862101e-01);
INSERT INTO "slots" VALUES(4,4,'train',4,0.004,5.0152371376814e-05,5.0152371376814e-05,0,4.57866495644316862101e-01);
INSERT INTO "slots" VALUES(4,5,'train',5,0.005,0.0,0.0,0,0.0);
INSERT INTO "slots" VALUES(4,6,'train',6,0.006,0.0,0.0,0,0.0);
INSERT INTO "slots" VALUES(4,7,'train',7,0.007,0.0,0.0,0,0.0);
INSERT INTO "slots" VALUES(4,8,'train',8,0.008,0.0,0.0,0,0.0);
INSERT INTO "slots" VALUES(4,9,'train',9,9.00000000000000105471e-03,0.0,0.0,0,0.0);
INSERT INTO "slots" VALUES(4,10,'train',10,1.00000000000000019428e-02,0.0,0.0,0,0.0);
INSERT INTO "slots" VALUES(4,11,'train',11,1.1000000000000002831e-02,1.09948118005841099695e-04,1.09948118005841099695e-04,0,9.54131006422473393335e-01);
INSERT INTO "slots" VALUES(4,12,'train',12,1.20000000000000037192e-02,3.95243971949543930286e-05,3.95243971949543930286e-05,0,0.367380230863934);
INSERT INTO "slots" VALUES(4,13,'train',13,1.30000000000000046074e-02,1.87493923420423143451e-05,1.87493923420423143451e-05,0,1.70701655900816512412e-01);
INSERT INTO "slots" VALUES(4,14,'train',14,1.40000000000000054956e-02,8.05060832163365363428e-05,8.05060832163365363428e-05,0,0.757452431459356);
INSERT INTO "slots" VALUES(4,15,'check',1,1.50000000000000063837e-02,1.15888332743713102211e-04,1.15888332743713102211e-04,0,9.98950586516459626551e-01);
INSERT INTO "slots" VALUES(4,16,'hold',15,1.60000000000000072719e-02,1.08015757661096813905e-04,1.08015757661096813905e-04,0,9.98950586516459626551e-01);
INSERT INTO "slots" VALUES(4,17,'hold',16,1.70000000000000081601e-02,1.19610023038995016302e-04,1.19610023038995016302e-04,0,9.98950586516459626551e-01);
CREATE TABLE trials (
    id INTEGER PRIMARY KEY, point_id INTEGER NOT NULL REFERENCES points, trial INTEGER NOT NULL,
    attempt INTEGER NOT NULL, run_id INTEGER NOT NULL REFERENCES runs, ended TEXT NOT NULL, status TEXT NOT NULL,
    slots INTEGER, feedback_bits INTEGER, training_s REAL, power_w REAL, raw REAL, efficiency REAL,
    hold_efficiency REAL, hold_power_w REAL, hold_feedback_bits INTEGER, retrains INTEGER,
    saturated_slots INTEGER, floor_slots INTEGER
);
INSERT INTO "trials" VALUES(1,1,1,1,1,'2026-12-20T05:20:24.522+00:00','ok',2,1,0.002,9.63310010411008634662e-05,9.63310010411008634662e-05,9.92193321107720738183e-01,9.92193321107720738183e-01,9.8983991931030489049e-05,0,0,0,0);
INSERT INTO "trials" VALUES(2,2,1,1,1,'2026-12-20T05:20:24.523+00:00','ok',14,12,1.40000000000000054956e-02,9.42440210938686e-05,9.42440210938686e-05,9.999436232911332878e-01,9.999436232911332878e-01,9.80705120164068809389e-05,0,0,0,0);
INSERT INTO "trials" VALUES(3,1,2,1,1,'2026-12-20T05:20:24.524+00:00','ok',2,1,0.002,8.85171734813869e-05,8.85171734813869e-05,0.757452431459356,0.757452431459356,8.4168057938205758095e-05,0,0,0,0);
INSERT INTO "trials" VALUES(4,2,2,1,1,'2026-12-20T05:20:24.525+00:00','ok',14,12,1.40000000000000054956e-02,1.15888332743713102211e-04,1.15888332743713102211e-04,9.98950586516459626551e-01,9.98950586516459626551e-01,1.13812890350045915104e-04,0,0,0,0);
CREATE INDEX trials_in_order ON trials (point_id, trial, attempt);
CREATE UNIQUE INDEX each_trial_once ON trials (point_id, trial) WHERE status = 'ok';
COMMIT;
