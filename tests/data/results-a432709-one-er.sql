PRAGMA application_id = 1396986452;
PRAGMA user_version = 2;
BEGIN TRANSACTION;
CREATE TABLE campaign (key TEXT PRIMARY KEY, value TEXT NOT NULL);
INSERT INTO "campaign" VALUES('mode','"mock"');
INSERT INTO "campaign" VALUES('engine','"simulate"');
INSERT INTO "campaign" VALUES('power_kind','"rf"');
INSERT INTO "campaign" VALUES('raw_unit','"W"');
INSERT INTO "campaign" VALUES('scale','{}');
INSERT INTO "campaign" VALUES('config_file','"released.toml"');
INSERT INTO "campaign" VALUES('random_start','false');
INSERT INTO "campaign" VALUES('has_true_power','true');
INSERT INTO "campaign" VALUES('config','{"bench":{"mode":"mock","frequency_hz":915000000,"band_hz":null},"bus":{"address":"tcp://127.0.0.1:5555","lease_s":2.0,"rejoin_s":20.0,"retries":3,"keys":null,"insecure":false},"et":[{"id":1,"radio":"pluto","gain_db":-20.0,"max_gain_db":null,"position_m":null,"uri":null,"serial":null,"xo_correction":40000000,"carrier":"zero-if","timeout_s":1.0},{"id":2,"radio":"pluto","gain_db":-20.0,"max_gain_db":null,"position_m":null,"uri":null,"serial":null,"xo_correction":40000000,"carrier":"zero-if","timeout_s":1.0}],"er":{"meter":"scpi","settle_s":0.0,"averages":1,"position_m":null,"on_failed_check":"retry","id":1,"weight":1.0,"rectenna_file":null,"detector":null,"slope_mv_per_db":null,"intercept_dbm":null,"load_ohm":null,"calibration_file":null,"measures":null,"floor_dbm":null,"divider":null,"timeout_s":2.0,"resource":null,"query":"READ?","unit":"dBm","setup":[],"visa_library":"@py","preset":null,"frequency_command":"","frequency_query":"","trigger":[],"poll_status":false,"field":1,"line_ending":"LF","open_delay_s":0.0,"baud":9600,"data_bits":8,"parity":"none","stop_bits":1,"flow_control":"none"},"experiment":[{"name":"experiment-1","point":1,"protocol":"sequential","windows":1,"hold_slots":2,"trials":1,"algorithm":"a2","bits":1,"seed":1,"maintain":"none"},{"name":"experiment-1","point":2,"protocol":"fringe","windows":1,"hold_slots":2,"trials":1,"phase_bits":6,"max_rounds":4,"clocks":"shared","seed":1,"maintain":"none"}],"mock":{"ets":2,"channel_file":null,"tx_power_dbm":30.0,"rectenna_file":null,"noise_db":0.2,"noise_floor_dbm":null,"drift_deg_per_slot":0.0,"frequency_offset_hz":0.0,"frequency_walk_hz":0.0,"unknown_lo_phase":false,"meter_time_constant_s":0.0,"feedback_bit_error_rate":0.0,"dead_ets":[],"detector":null,"write_latency_s":0.0005,"channel":"paper","er_velocity_m_s":{"x":0.0,"y":0.0,"z":0.0},"burst_probability":0.0,"burst_dbm":-20.0,"ripple_db":0.0,"ripple_period_db":10.0,"slope_error":0.0,"meter_step_db":0.0,"layout":null,"layout_size_m":4.0,"layout_centre_m":null,"ers":null}}');
INSERT INTO "campaign" VALUES('plan','{"[bench]":{"mode":"mock","frequency_hz":915000000,"band_hz":null},"[[et]]":[{"id":1,"radio":"pluto","gain_db":-20.0,"max_gain_db":null,"position_m":null},{"id":2,"radio":"pluto","gain_db":-20.0,"max_gain_db":null,"position_m":null}],"[er]":[{"meter":"scpi","settle_s":null,"averages":1,"position_m":null,"on_failed_check":"retry","id":1,"weight":1.0,"rectenna_file":null},{"detector":null,"slope_mv_per_db":null,"intercept_dbm":null,"load_ohm":null,"calibration_file":null,"measures":null,"floor_dbm":null,"divider":null}],"[[experiment]]":[["experiment-1",{"protocol":"sequential","windows":1,"hold_slots":2,"trials":1,"algorithm":"a2","bits":1,"seed":1,"maintain":"none"}],["experiment-1",{"protocol":"fringe","windows":1,"hold_slots":2,"trials":1,"phase_bits":6,"max_rounds":4,"clocks":"shared","seed":1,"maintain":"none"}]],"calibration_file":null,"[mock]":{"ets":2,"channel_file":null,"tx_power_dbm":30.0,"rectenna_file":null,"noise_db":0.2,"noise_floor_dbm":null,"drift_deg_per_slot":0.0,"frequency_offset_hz":0.0,"frequency_walk_hz":0.0,"unknown_lo_phase":false,"meter_time_constant_s":0.0,"feedback_bit_error_rate":0.0,"dead_ets":[],"detector":null,"write_latency_s":0.0005,"channel":"paper","er_velocity_m_s":{"x":0.0,"y":0.0,"z":0.0},"burst_probability":0.0,"burst_dbm":-20.0,"ripple_db":0.0,"ripple_period_db":10.0,"slope_error":0.0,"meter_step_db":0.0,"layout":null,"layout_size_m":4.0,"layout_centre_m":null,"ers":null},"channel_file":null,"rectenna_file":null}');
INSERT INTO "campaign" VALUES('notes','{}');
INSERT INTO "campaign" VALUES('caveats','{}');
INSERT INTO "campaign" VALUES('runners_table','{}');
INSERT INTO "campaign" VALUES('config_texts','["[mock]\nets = 2\nnoise_db = 0.2\n\n[[experiment]]\nprotocol = [\"sequential\", \"fringe\"]\nwindows = 1\nhold_slots = 2\ntrials = 1\n"]');
INSERT INTO "campaign" VALUES('stopped_by','""');
CREATE TABLE phases (
    trial_id INTEGER NOT NULL REFERENCES trials, et INTEGER NOT NULL, is_on INTEGER NOT NULL,
    phase_deg REAL NOT NULL, alone_w REAL, arrival_deg REAL, PRIMARY KEY (trial_id, et)
) WITHOUT ROWID;
INSERT INTO "phases" VALUES(1,1,1,0.0,1.52917180176451164758e-05,36.673272657941);
INSERT INTO "phases" VALUES(1,2,1,-90.0,3.58803285659716326939e-05,2.63033177272736793392e+01);
INSERT INTO "phases" VALUES(2,1,1,0.0,1.52917180176451164758e-05,36.673272657941);
INSERT INTO "phases" VALUES(2,2,1,-7.87499999999999857882e+01,3.58803285659716326939e-05,3.75533177272736935488e+01);
CREATE TABLE points (
    id INTEGER PRIMARY KEY, experiment TEXT NOT NULL, point INTEGER NOT NULL, protocol TEXT NOT NULL,
    ets INTEGER NOT NULL, planned INTEGER NOT NULL, parameters TEXT NOT NULL, swept TEXT NOT NULL
);
INSERT INTO "points" VALUES(1,'experiment-1',1,'sequential',2,1,'{"protocol":"sequential","windows":1,"hold_slots":2,"trials":1,"algorithm":"a2","bits":1,"seed":1,"maintain":"none"}','["protocol"]');
INSERT INTO "points" VALUES(2,'experiment-1',2,'fringe',2,1,'{"protocol":"fringe","windows":1,"hold_slots":2,"trials":1,"phase_bits":6,"max_rounds":4,"clocks":"shared","seed":1,"maintain":"none"}','["protocol"]');
CREATE TABLE runs (
    id INTEGER PRIMARY KEY, started TEXT NOT NULL, ended TEXT, software TEXT NOT NULL, devices TEXT NOT NULL
);
INSERT INTO "runs" VALUES(1,'2026-12-21T05:03:20.043+00:00','2026-12-21T05:03:20.049+00:00','{"host":"lab","runner":"sdr-testbed 0.2.20261220111445+ga432709, Python 3.11.2, libzmq 4.3.5","numpy":"2.4.6","pyzmq":"27.3.0","msgspec":"0.23.0","pyadi-iio":"0.0.21","pylibiio":"0.25","versions":{"the runner":"0.2.20261220111445+ga432709"},"plugins":{}}','{}');
CREATE TABLE slots (
    trial_id INTEGER NOT NULL REFERENCES trials, reading INTEGER NOT NULL, stage TEXT NOT NULL,
    slot INTEGER NOT NULL, time_s REAL NOT NULL, power_w REAL, raw REAL NOT NULL, flags INTEGER NOT NULL,
    efficiency REAL, true_power_w REAL, energy_j REAL, PRIMARY KEY (trial_id, reading)
) WITHOUT ROWID
;
INSERT INTO "slots" VALUES(1,1,'train',1,0.001,1.03714827614953921438e-04,1.03714827614953921438e-04,0,9.92193321107720849205e-01,9.72543311030191486195e-05,9.72543311030191528522e-08);
INSERT INTO "slots" VALUES(1,2,'train',2,0.002,4.95972293454456e-06,4.95972293454456e-06,0,5.19259951599640515174e-02,5.08976206421433870902e-06,1.0234409316723348638e-07);
INSERT INTO "slots" VALUES(1,3,'check',1,0.003,9.63310010411008634662e-05,9.63310010411008634662e-05,0,9.92193321107720849205e-01,9.72543311030191486195e-05,NULL);
INSERT INTO "slots" VALUES(1,4,'hold',3,0.004,1.0142012991962280437e-04,1.0142012991962280437e-04,0,9.92193321107720849205e-01,9.72543311030191486195e-05,1.99598424270252652462e-07);
INSERT INTO "slots" VALUES(1,5,'hold',4,0.005,9.65478539424382e-05,9.65478539424382e-05,0,9.92193321107720849205e-01,9.72543311030191486195e-05,2.96852755373271805314e-07);
INSERT INTO "slots" VALUES(2,1,'train',1,0.001,0.0,0.0,0,0.0,0.0,0.0);
INSERT INTO "slots" VALUES(2,2,'train',2,0.002,1.49010275144187745704e-05,1.49010275144187745704e-05,0,1.56006836027676648592e-01,1.52917180176451164758e-05,1.52917180176451173757e-08);
INSERT INTO "slots" VALUES(2,3,'train',3,0.003,1.51465388489239537565e-05,1.51465388489239537565e-05,0,1.56006836027676648592e-01,1.52917180176451164758e-05,3.05834360352902347515e-08);
INSERT INTO "slots" VALUES(2,4,'train',4,0.004,1.5946724536113325593e-05,1.5946724536113325593e-05,0,1.56006836027676648592e-01,1.52917180176451164758e-05,4.58751540529353521316e-08);
INSERT INTO "slots" VALUES(2,5,'train',5,0.005,0.0,0.0,0,0.0,0.0,4.58751540529353521316e-08);
INSERT INTO "slots" VALUES(2,6,'train',6,0.006,0.0,0.0,0,0.0,0.0,4.58751540529353521316e-08);
INSERT INTO "slots" VALUES(2,7,'train',7,0.007,0.0,0.0,0,0.0,0.0,4.58751540529353521316e-08);
INSERT INTO "slots" VALUES(2,8,'train',8,0.008,0.0,0.0,0,0.0,0.0,4.58751540529353521316e-08);
INSERT INTO "slots" VALUES(2,9,'train',9,9.00000000000000105471e-03,0.0,0.0,0,0.0,0.0,4.58751540529353521316e-08);
INSERT INTO "slots" VALUES(2,10,'train',10,1.00000000000000019428e-02,0.0,0.0,0,0.0,0.0,4.58751540529353521316e-08);
INSERT INTO "slots" VALUES(2,11,'train',11,1.1000000000000002831e-02,5.96721000906324109715e-05,5.96721000906324109715e-05,0,6.08090520746647378302e-01,5.96047520046560631813e-05,1.05479906057591456237e-07);
INSERT INTO "slots" VALUES(2,12,'train',12,1.20000000000000037192e-02,4.93462553288718233038e-06,4.93462553288718233038e-06,0,5.19259951599640515174e-02,5.08976206421433870902e-06,1.10569668121805802986e-07);
INSERT INTO "slots" VALUES(2,13,'train',13,1.30000000000000046074e-02,4.01903110883440088576e-05,4.01903110883440088576e-05,0,4.36028795521037348947e-01,4.27393411625774080533e-05,1.53309009284383258048e-07);
INSERT INTO "slots" VALUES(2,14,'train',14,1.40000000000000054956e-02,1.02222254311584755527e-04,1.02222254311584755527e-04,0,9.92193321107720738183e-01,9.72543311030191350713e-05,2.50563340387402463862e-07);
INSERT INTO "slots" VALUES(2,15,'check',1,1.50000000000000063837e-02,9.42440210938686e-05,9.42440210938686e-05,0,9.999436232911332878e-01,9.8014012143658014271e-05,NULL);
INSERT INTO "slots" VALUES(2,16,'hold',15,1.60000000000000072719e-02,9.69366815474171711862e-05,9.69366815474171711862e-05,0,9.999436232911332878e-01,9.8014012143658014271e-05,3.48577352531060585686e-07);
INSERT INTO "slots" VALUES(2,17,'hold',16,1.70000000000000081601e-02,9.92043424853965771434e-05,9.92043424853965771434e-05,0,9.999436232911332878e-01,9.8014012143658014271e-05,4.4659136467471870751e-07);
CREATE TABLE trials (
    id INTEGER PRIMARY KEY, point_id INTEGER NOT NULL REFERENCES points, trial INTEGER NOT NULL,
    attempt INTEGER NOT NULL, run_id INTEGER NOT NULL REFERENCES runs, ended TEXT NOT NULL, status TEXT NOT NULL,
    slots INTEGER, feedback_bits INTEGER, training_s REAL, power_w REAL, raw REAL, efficiency REAL,
    hold_efficiency REAL, hold_power_w REAL, hold_feedback_bits INTEGER, retrains INTEGER,
    saturated_slots INTEGER, floor_slots INTEGER
, true_rf_w REAL, true_power_w REAL, true_hold_power_w REAL, train_energy_j REAL, hold_energy_j REAL, energy_j REAL, hold_s REAL, null_db REAL);
INSERT INTO "trials" VALUES(1,1,1,1,1,'2026-12-21T05:03:20.047+00:00','ok',2,1,0.002,9.63310010411008634662e-05,9.63310010411008634662e-05,9.92193321107720849205e-01,9.92193321107720849205e-01,9.89839919310305e-05,0,0,0,0,9.72543311030191486195e-05,9.72543311030191486195e-05,9.72543311030191486195e-05,1.0234409316723348638e-07,1.94508662206038305704e-07,2.96852755373271805314e-07,0.002,NULL);
INSERT INTO "trials" VALUES(2,2,1,1,1,'2026-12-21T05:03:20.049+00:00','ok',14,12,1.40000000000000054956e-02,9.42440210938686e-05,9.42440210938686e-05,9.999436232911332878e-01,9.999436232911332878e-01,9.80705120164068809389e-05,0,0,0,0,9.8014012143658014271e-05,9.8014012143658014271e-05,9.8014012143658014271e-05,2.50563340387402463862e-07,1.96028024287316190747e-07,4.4659136467471870751e-07,2.00000000000000177635e-03,NULL);
CREATE INDEX trials_in_order ON trials (point_id, trial, attempt);
CREATE UNIQUE INDEX each_trial_once ON trials (point_id, trial) WHERE status = 'ok';
COMMIT;
