PRAGMA application_id = 1396986452;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE campaign (key TEXT PRIMARY KEY, value TEXT NOT NULL);
INSERT INTO "campaign" VALUES('mode','"mock"');
INSERT INTO "campaign" VALUES('engine','"bus"');
INSERT INTO "campaign" VALUES('power_kind','"rf"');
INSERT INTO "campaign" VALUES('raw_unit','"W"');
INSERT INTO "campaign" VALUES('config_file','"v1.toml"');
INSERT INTO "campaign" VALUES('config','{"bench":{"mode":"mock","frequency_hz":915000000},"bus":{"address":"tcp://127.0.0.1:5555","lease_s":2.0,"rejoin_s":20.0,"retries":3,"keys":null,"insecure":false},"et":[{"id":1,"radio":"pluto","gain_db":-20.0,"max_gain_db":null,"uri":null,"serial":null,"xo_correction":40000000,"carrier":"zero-if","timeout_s":1.0},{"id":2,"radio":"pluto","gain_db":-20.0,"max_gain_db":null,"uri":null,"serial":null,"xo_correction":40000000,"carrier":"zero-if","timeout_s":1.0}],"er":{"meter":"scpi","settle_s":0.0,"averages":1,"detector":null,"slope_mv_per_db":null,"intercept_dbm":null,"load_ohm":null,"calibration_file":null,"measures":null,"floor_dbm":null,"timeout_s":2.0,"resource":null,"query":"READ?","unit":"dBm","setup":[],"visa_library":"@py"},"experiment":[{"name":"experiment-1","point":1,"windows":2,"trials":2,"hold_slots":2,"protocol":"sequential","algorithm":"a2","bits":1,"seed":1,"maintain":"none"}],"mock":{"ets":2,"channel_file":null,"tx_power_dbm":30.0,"rectenna_file":null,"noise_db":0.0,"noise_floor_dbm":null,"drift_deg_per_slot":0.0,"frequency_offset_hz":0.0,"unknown_lo_phase":false,"meter_time_constant_s":0.0,"feedback_bit_error_rate":0.0,"dead_ets":[],"detector":null,"write_latency_s":0.0005}}');
INSERT INTO "campaign" VALUES('plan','{"[bench]":{"mode":"mock","frequency_hz":915000000},"[[et]]":[{"id":1,"radio":"pluto","gain_db":-20.0,"max_gain_db":null},{"id":2,"radio":"pluto","gain_db":-20.0,"max_gain_db":null}],"[er]":[{"meter":"scpi","settle_s":null,"averages":1},{"detector":null,"slope_mv_per_db":null,"intercept_dbm":null,"load_ohm":null,"calibration_file":null,"measures":null,"floor_dbm":null}],"[[experiment]]":[["experiment-1",{"windows":2,"trials":2,"hold_slots":2,"protocol":"sequential","algorithm":"a2","bits":1,"seed":1,"maintain":"none"}]],"calibration_file":null,"[mock]":{"ets":2,"channel_file":null,"tx_power_dbm":30.0,"rectenna_file":null,"noise_db":0.0,"noise_floor_dbm":null,"drift_deg_per_slot":0.0,"frequency_offset_hz":0.0,"unknown_lo_phase":false,"meter_time_constant_s":0.0,"feedback_bit_error_rate":0.0,"dead_ets":[],"detector":null,"write_latency_s":0.0005},"channel_file":null,"rectenna_file":null}');
CREATE TABLE phases (
    trial_id INTEGER NOT NULL REFERENCES trials, et INTEGER NOT NULL, is_on INTEGER NOT NULL,
    phase_deg REAL NOT NULL, alone_w REAL, arrival_deg REAL, PRIMARY KEY (trial_id, et)
) WITHOUT ROWID;
INSERT INTO "phases" VALUES(1,1,1,0.0,1.52917180176451164758e-05,36.673272657941);
INSERT INTO "phases" VALUES(1,2,1,-90.0,3.58803285659716326939e-05,2.63033177272736793392e+01);
INSERT INTO "phases" VALUES(2,1,1,0.0,5.06758788858145e-05,-1.29322280487917169006e+02);
INSERT INTO "phases" VALUES(2,2,1,-3.00000000000000177635e+01,1.15713965809013851013e-05,-1.328534072370149488e+02);
CREATE TABLE points (
    id INTEGER PRIMARY KEY, experiment TEXT NOT NULL, point INTEGER NOT NULL, protocol TEXT NOT NULL,
    ets INTEGER NOT NULL, planned INTEGER NOT NULL, parameters TEXT NOT NULL, swept TEXT NOT NULL
);
INSERT INTO "points" VALUES(1,'experiment-1',1,'sequential',2,2,'{"windows":2,"trials":2,"hold_slots":2,"protocol":"sequential","algorithm":"a2","bits":1,"seed":1,"maintain":"none"}','[]');
CREATE TABLE runs (
    id INTEGER PRIMARY KEY, started TEXT NOT NULL, ended TEXT, software TEXT NOT NULL, devices TEXT NOT NULL
);
INSERT INTO "runs" VALUES(1,'2026-12-18T20:40:04.866+00:00','2026-12-18T20:40:04.873+00:00','{"host":"bench","runner":"sdr-testbed 0.1.0, Python 3.11.7, libzmq 4.3.5","numpy":"2.4.6","pyzmq":"27.3.0","msgspec":"0.23.0","pyadi-iio":"0.0.21","pylibiio":"0.25"}','{"ER":{"host":"bench","software":"sdr-testbed 0.1.0, Python 3.11.7, libzmq 4.3.5","device":"mock meter","problem":""},"meter":{"meter":"scpi","timeout_s":"2.0","query":"READ?","unit":"dBm","setup":"()","visa_library":"@py"},"ET 1":{"host":"bench","software":"sdr-testbed 0.1.0, Python 3.11.7, libzmq 4.3.5","device":"mock radio","problem":""},"ET 2":{"host":"bench","software":"sdr-testbed 0.1.0, Python 3.11.7, libzmq 4.3.5","device":"mock radio","problem":""}}');
CREATE TABLE slots (
    trial_id INTEGER NOT NULL REFERENCES trials, reading INTEGER NOT NULL, stage TEXT NOT NULL,
    slot INTEGER NOT NULL, time_s REAL NOT NULL, power_w REAL, raw REAL NOT NULL, flags INTEGER NOT NULL,
    efficiency REAL, PRIMARY KEY (trial_id, reading)
) WITHOUT ROWID
;
INSERT INTO "slots" VALUES(1,1,'train',1,1.13381300025139353238e-03,9.72543311030191350713e-05,9.72543311030191350713e-05,0,9.92193321107720738183e-01);
INSERT INTO "slots" VALUES(1,2,'train',2,1.34143100012806826271e-03,5.08976206421433870902e-06,5.08976206421433870902e-06,0,5.19259951599640515174e-02);
INSERT INTO "slots" VALUES(1,3,'train',3,1.56769500017617247067e-03,6.69102517260671637638e-05,6.69102517260671637638e-05,0,6.82621577088603825878e-01);
INSERT INTO "slots" VALUES(1,4,'train',4,1.73572900030194432474e-03,8.15161259605687408061e-05,8.15161259605687408061e-05,0,8.31631402152959608997e-01);
INSERT INTO "slots" VALUES(1,5,'check',1,1.96574000028704176656e-03,9.72543311030191350713e-05,9.72543311030191350713e-05,0,9.92193321107720738183e-01);
INSERT INTO "slots" VALUES(1,6,'hold',5,1.98261100013041868805e-03,9.72543311030191350713e-05,9.72543311030191350713e-05,0,9.92193321107720738183e-01);
INSERT INTO "slots" VALUES(1,7,'hold',6,1.99309100025857333093e-03,9.72543311030191350713e-05,9.72543311030191350713e-05,0,9.92193321107720738183e-01);
INSERT INTO "slots" VALUES(2,1,'train',1,5.38257000243902439251e-04,8.38335367264308594249e-05,8.38335367264308594249e-05,0,0.757452431459356);
INSERT INTO "slots" VALUES(2,2,'train',2,6.95921999977144878357e-04,4.06610142070009143375e-05,4.06610142070009143375e-05,0,0.367380230863934);
INSERT INTO "slots" VALUES(2,3,'train',3,8.7271300026259268634e-04,3.54944733123029e-05,3.54944733123029e-05,0,3.20699521499451301043e-01);
INSERT INTO "slots" VALUES(2,4,'train',4,1.04294200036747497506e-03,1.10586338880843838687e-04,1.10586338880843838687e-04,0,9.99169241121549700501e-01);
INSERT INTO "slots" VALUES(2,5,'check',1,1.24776500024381675757e-03,1.10586338880843838687e-04,1.10586338880843838687e-04,0,9.99169241121549700501e-01);
INSERT INTO "slots" VALUES(2,6,'hold',5,1.2590569999701983761e-03,1.10586338880843838687e-04,1.10586338880843838687e-04,0,9.99169241121549700501e-01);
INSERT INTO "slots" VALUES(2,7,'hold',6,1.26625000029889633879e-03,1.10586338880843838687e-04,1.10586338880843838687e-04,0,9.99169241121549700501e-01);
CREATE TABLE trials (
    id INTEGER PRIMARY KEY, point_id INTEGER NOT NULL REFERENCES points, trial INTEGER NOT NULL,
    attempt INTEGER NOT NULL, run_id INTEGER NOT NULL REFERENCES runs, ended TEXT NOT NULL, status TEXT NOT NULL,
    slots INTEGER, feedback_bits INTEGER, training_s REAL, power_w REAL, raw REAL, efficiency REAL,
    hold_efficiency REAL, hold_power_w REAL, hold_feedback_bits INTEGER, retrains INTEGER,
    saturated_slots INTEGER, floor_slots INTEGER
);
INSERT INTO "trials" VALUES(1,1,1,1,1,'2026-12-18T20:40:04.871+00:00','ok',4,3,1.91174900010082637891e-03,9.72543311030191350713e-05,9.72543311030191350713e-05,9.92193321107720738183e-01,9.92193321107720738183e-01,9.72543311030191350713e-05,0,0,0,0);
INSERT INTO "trials" VALUES(2,1,2,1,1,'2026-12-18T20:40:04.873+00:00','ok',4,3,1.21097700002792407758e-03,1.10586338880843838687e-04,1.10586338880843838687e-04,9.99169241121549700501e-01,9.99169241121549700501e-01,1.10586338880843838687e-04,0,0,0,0);
CREATE INDEX trials_in_order ON trials (point_id, trial, attempt);
CREATE UNIQUE INDEX each_trial_once ON trials (point_id, trial) WHERE status = 'ok';
COMMIT;
