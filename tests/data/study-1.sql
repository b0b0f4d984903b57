BEGIN TRANSACTION;
CREATE TABLE alembic_version (
	version_num VARCHAR(32) NOT NULL, 
	CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "alembic_version" VALUES('v3.2.0.a');
CREATE TABLE studies (
	study_id INTEGER NOT NULL, 
	study_name VARCHAR(512) NOT NULL, 
	PRIMARY KEY (study_id)
);
INSERT INTO "studies" VALUES(1,'s');
CREATE TABLE study_directions (
	study_direction_id INTEGER NOT NULL, 
	direction VARCHAR(8) NOT NULL, 
	study_id INTEGER NOT NULL, 
	objective INTEGER NOT NULL, 
	PRIMARY KEY (study_direction_id), 
	UNIQUE (study_id, objective), 
	FOREIGN KEY(study_id) REFERENCES studies (study_id)
);
INSERT INTO "study_directions" VALUES(1,'MINIMIZE',1,0);
CREATE TABLE study_system_attributes (
	study_system_attribute_id INTEGER NOT NULL, 
	study_id INTEGER, 
	"key" VARCHAR(512), 
	value_json TEXT, 
	PRIMARY KEY (study_system_attribute_id), 
	UNIQUE (study_id, "key"), 
	FOREIGN KEY(study_id) REFERENCES studies (study_id)
);
INSERT INTO "study_system_attributes" VALUES(1,1,'catcma_jax','{"version": 1, "seed": 0, "id": "32725328a4fb4bcd8192afb92e3afb30"}');
CREATE TABLE study_user_attributes (
	study_user_attribute_id INTEGER NOT NULL, 
	study_id INTEGER, 
	"key" VARCHAR(512), 
	value_json TEXT, 
	PRIMARY KEY (study_user_attribute_id), 
	UNIQUE (study_id, "key"), 
	FOREIGN KEY(study_id) REFERENCES studies (study_id)
);
CREATE TABLE trial_heartbeats (
	trial_heartbeat_id INTEGER NOT NULL, 
	trial_id INTEGER NOT NULL, 
	heartbeat DATETIME NOT NULL, 
	PRIMARY KEY (trial_heartbeat_id), 
	UNIQUE (trial_id), 
	FOREIGN KEY(trial_id) REFERENCES trials (trial_id)
);
CREATE TABLE trial_intermediate_values (
	trial_intermediate_value_id INTEGER NOT NULL, 
	trial_id INTEGER NOT NULL, 
	step INTEGER NOT NULL, 
	intermediate_value FLOAT, 
	intermediate_value_type VARCHAR(7) NOT NULL, 
	PRIMARY KEY (trial_intermediate_value_id), 
	UNIQUE (trial_id, step), 
	FOREIGN KEY(trial_id) REFERENCES trials (trial_id)
);
CREATE TABLE trial_params (
	param_id INTEGER NOT NULL, 
	trial_id INTEGER, 
	param_name VARCHAR(512), 
	param_value FLOAT, 
	distribution_json TEXT, 
	PRIMARY KEY (param_id), 
	UNIQUE (trial_id, param_name), 
	FOREIGN KEY(trial_id) REFERENCES trials (trial_id)
);
INSERT INTO "trial_params" VALUES(1,1,'x',4.88135039273247528512e-01,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(2,1,'rate',1.95495244842598774048e-02,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(3,1,'share',0.6,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(4,1,'even',10.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(5,1,'width',5.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(6,1,'kind',3.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(7,2,'x',-3.63893036337071285046e+00,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(8,2,'rate',1.70310854094566960399e-03,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(9,2,'share',0.6,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(10,2,'even',12.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(11,2,'width',2.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(12,2,'kind',2.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(13,3,'x',-3.05615447437923393181e+00,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(14,3,'rate',4.13256440313509e-05,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(15,3,'share',7.00000000000000066613e-01,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(16,3,'even',8.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(17,3,'width',2.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(18,3,'kind',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(19,4,'x',-4.6197993125238223655e+00,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(20,4,'rate',8.22379397393572619638e-04,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(21,4,'share',0.5,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(22,4,'even',12.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(23,4,'width',4.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(24,4,'kind',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(25,5,'x',3.38305705436969361699e-01,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(26,5,'rate',2.01799275221693969785e-04,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(27,5,'share',0.1,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(28,5,'even',2.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(29,5,'width',14.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(30,5,'kind',1.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(31,6,'x',-6.96606116583382117823e-01,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(32,6,'rate',1.55287137575831579445e-06,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(33,6,'share',0.6,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(34,6,'even',12.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(35,6,'width',28.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(36,6,'kind',1.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(37,7,'x',3.04150798407655287292e+00,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(38,7,'rate',1.03718439031569683228e-04,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(39,7,'share',0.2,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(40,7,'even',20.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(41,7,'width',1.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(42,7,'kind',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(43,8,'x',4.83207830790796499798e+00,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(44,8,'rate',7.70311787693254368392e-01,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(45,8,'share',0.4,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(46,8,'even',20.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(47,8,'width',1.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(48,8,'kind',3.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(49,9,'x',-7.26049599010422319622e-01,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(50,9,'rate',5.08872893773076612894e-03,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(51,9,'share',0.9,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(52,9,'even',18.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(53,9,'width',88.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(54,9,'kind',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(55,10,'x',-1.92979421010599860863e+00,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(56,10,'rate',6.02156498724538821829e-06,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(57,10,'share',0.5,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(58,10,'even',14.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(59,10,'width',46.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(60,10,'kind',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(61,11,'x',-1.31932424053288954723e+00,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(62,11,'rate',5.31101703570872148455e-06,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(63,11,'share',3.00000000000000044408e-01,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(64,11,'even',10.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(65,11,'width',2.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(66,11,'kind',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(67,12,'x',-2.38732552173656564775e+00,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(68,12,'rate',3.65152298952044858035e-04,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(69,12,'share',0.2,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(70,12,'even',8.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(71,12,'width',39.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(72,12,'kind',3.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(73,13,'x',-5.16818521987527645933e-02,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(74,13,'rate',9.99994113422465358276e-01,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(75,13,'share',0.6,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(76,13,'even',20.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(77,13,'width',1.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(78,13,'kind',3.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(79,14,'x',4.66802442110559212551e-01,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(80,14,'rate',8.66819686774578435084e-01,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(81,14,'share',0.4,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(82,14,'even',8.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(83,14,'width',9.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(84,14,'kind',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(85,15,'x',-0.165771404734405,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(86,15,'rate',6.32924479485338364881e-01,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(87,15,'share',0.9,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(88,15,'even',14.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(89,15,'width',43.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(90,15,'kind',3.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(91,16,'x',0.0667236354455607,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(92,16,'rate',9.93346306092145359123e-01,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(93,16,'share',0.4,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(94,16,'even',20.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(95,16,'width',100.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(96,16,'kind',2.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(97,17,'x',1.39432991400489036948e-01,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(98,17,'rate',1.74426392468743612917e-01,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(99,17,'share',0.6,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(100,17,'even',16.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(101,17,'width',11.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(102,17,'kind',3.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(103,18,'x',5.35051051684636291838e-02,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(104,18,'rate',3.19487022171717274798e-02,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(105,18,'share',7.00000000000000066613e-01,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(106,18,'even',14.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(107,18,'width',18.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(108,18,'kind',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(109,19,'x',1.32511730611567202231e+00,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(110,19,'rate',1.48568470502707036806e-02,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(111,19,'share',0.9,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(112,19,'even',14.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(113,19,'width',10.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(114,19,'kind',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(115,20,'x',1.18158658769508839725e+00,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(116,20,'rate',1.61642606327226587281e-02,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(117,20,'share',0.9,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(118,20,'even',14.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(119,20,'width',8.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(120,20,'kind',2.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(121,21,'x',7.25627942641802192724e-01,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(122,21,'rate',1.46519661823607191819e-02,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(123,21,'share',0.9,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(124,21,'even',14.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(125,21,'width',11.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(126,21,'kind',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(127,22,'x',1.23020908652876403976e+00,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(128,22,'rate',1.61642606327226587281e-02,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(129,22,'share',0.9,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(130,22,'even',14.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(131,22,'width',12.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(132,22,'kind',1.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(133,23,'x',6.37318101368535394612e-01,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(134,23,'rate',3.30064474831874587502e-04,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(135,23,'share',0.8,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(136,23,'even',16.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(137,23,'width',16.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(138,23,'kind',3.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(139,24,'x',1.98195301577753113519e+00,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(140,24,'rate',7.34661098855154872516e-03,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(141,24,'share',0.8,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(142,24,'even',16.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(143,24,'width',29.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(144,24,'kind',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(145,25,'x',7.60281426043087904531e-01,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(146,25,'rate',2.07724809506403020054e-02,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(147,25,'share',0.9,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(148,25,'even',16.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(149,25,'width',8.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(150,25,'kind',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(151,26,'x',7.60281426043087904531e-01,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(152,26,'rate',2.07724809506403020054e-02,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(153,26,'share',0.9,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(154,26,'even',14.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(155,26,'width',8.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(156,26,'kind',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(157,27,'x',8.48501274449562359336e-01,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(158,27,'rate',1.48568470502707297015e-02,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(159,27,'share',0.9,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(160,27,'even',14.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(161,27,'width',10.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(162,27,'kind',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(163,28,'x',0.96737268783275,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(164,28,'rate',2.02737627337846518238e-02,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(165,28,'share',0.9,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(166,28,'even',14.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(167,28,'width',7.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(168,28,'kind',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(169,29,'x',1.35455317024213517385e+00,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(170,29,'rate',4.52218297614896767161e-03,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(171,29,'share',0.9,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(172,29,'even',16.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(173,29,'width',3.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(174,29,'kind',1.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(175,30,'x',1.3611415659941092926e+00,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(176,30,'rate',2.76347149037909217694e-02,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(177,30,'share',0.8,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(178,30,'even',14.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(179,30,'width',6.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(180,30,'kind',1.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(181,31,'x',1.08291295911757590175e+00,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(182,31,'rate',9.00339826046513309887e-03,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(183,31,'share',0.6,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(184,31,'even',14.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(185,31,'width',7.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(186,31,'kind',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(187,32,'x',1.05727473299328078581e+00,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(188,32,'rate',1.88001885905350885064e-02,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(189,32,'share',0.9,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(190,32,'even',14.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(191,32,'width',6.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(192,32,'kind',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(193,33,'x',1.05727473299328078581e+00,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(194,33,'rate',1.88001885905350885064e-02,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(195,33,'share',0.9,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(196,33,'even',14.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(197,33,'width',7.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(198,33,'kind',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(199,34,'x',1.08291295911757590175e+00,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(200,34,'rate',1.06862348954538492751e-02,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(201,34,'share',0.9,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(202,34,'even',14.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(203,34,'width',6.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(204,34,'kind',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(205,35,'x',3.32785131364380148966e-01,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(206,35,'rate',3.12716509137220960434e-03,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(207,35,'share',0.5,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(208,35,'even',14.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(209,35,'width',4.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(210,35,'kind',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(211,36,'x',2.2466268798228306025e+00,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(212,36,'rate',6.40674975003481441543e-03,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(213,36,'share',0.9,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(214,36,'even',12.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(215,36,'width',4.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(216,36,'kind',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(217,37,'x',1.25427593062622833031e+00,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(218,37,'rate',1.07059867629995218718e-02,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(219,37,'share',0.1,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(220,37,'even',14.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(221,37,'width',11.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(222,37,'kind',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(223,38,'x',1.0300805421948,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(224,38,'rate',2.14522658630537689516e-02,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(225,38,'share',3.00000000000000044408e-01,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(226,38,'even',14.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(227,38,'width',7.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(228,38,'kind',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(229,39,'x',1.06531568176188784491e+00,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(230,39,'rate',2.26094247190618304055e-02,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(231,39,'share',0.5,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(232,39,'even',14.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(233,39,'width',10.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(234,39,'kind',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
INSERT INTO "trial_params" VALUES(235,40,'x',1.08291295911757590175e+00,'{"name": "FloatDistribution", "attributes": {"step": null, "low": -5.0, "high": 5.0, "log": false}}');
INSERT INTO "trial_params" VALUES(236,40,'rate',1.50786145872722418537e-02,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1e-06, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(237,40,'share',0.6,'{"name": "FloatDistribution", "attributes": {"step": 0.1, "low": 0.1, "high": 0.9, "log": false}}');
INSERT INTO "trial_params" VALUES(238,40,'even',14.0,'{"name": "IntDistribution", "attributes": {"log": false, "step": 2, "low": 0, "high": 20}}');
INSERT INTO "trial_params" VALUES(239,40,'width',9.0,'{"name": "IntDistribution", "attributes": {"log": true, "step": 1, "low": 1, "high": 100}}');
INSERT INTO "trial_params" VALUES(240,40,'kind',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": [null, "a", 2.5, true]}}');
CREATE TABLE trial_system_attributes (
	trial_system_attribute_id INTEGER NOT NULL, 
	trial_id INTEGER, 
	"key" VARCHAR(512), 
	value_json TEXT, 
	PRIMARY KEY (trial_system_attribute_id), 
	UNIQUE (trial_id, "key"), 
	FOREIGN KEY(trial_id) REFERENCES trials (trial_id)
);
INSERT INTO "trial_system_attributes" VALUES(1,2,'catcma_jax:generation','[6, 0]');
INSERT INTO "trial_system_attributes" VALUES(2,3,'catcma_jax:generation','[6, 0]');
INSERT INTO "trial_system_attributes" VALUES(3,4,'catcma_jax:generation','[6, 0]');
INSERT INTO "trial_system_attributes" VALUES(4,5,'catcma_jax:generation','[6, 0]');
INSERT INTO "trial_system_attributes" VALUES(5,6,'catcma_jax:generation','[6, 0]');
INSERT INTO "trial_system_attributes" VALUES(6,7,'catcma_jax:generation','[6, 0]');
INSERT INTO "trial_system_attributes" VALUES(7,8,'catcma_jax:generation','[6, 0]');
INSERT INTO "trial_system_attributes" VALUES(8,9,'catcma_jax:generation','[6, 0]');
INSERT INTO "trial_system_attributes" VALUES(9,10,'catcma_jax:generation','[6, 0]');
INSERT INTO "trial_system_attributes" VALUES(10,11,'catcma_jax:generation','[6, 0]');
INSERT INTO "trial_system_attributes" VALUES(11,12,'catcma_jax:generation','[6, 0]');
INSERT INTO "trial_system_attributes" VALUES(12,13,'catcma_jax:generation','[6, 2]');
INSERT INTO "trial_system_attributes" VALUES(13,14,'catcma_jax:generation','[6, 2]');
INSERT INTO "trial_system_attributes" VALUES(14,15,'catcma_jax:generation','[6, 2]');
INSERT INTO "trial_system_attributes" VALUES(15,16,'catcma_jax:generation','[6, 2]');
INSERT INTO "trial_system_attributes" VALUES(16,17,'catcma_jax:generation','[6, 2]');
INSERT INTO "trial_system_attributes" VALUES(17,18,'catcma_jax:generation','[6, 2]');
INSERT INTO "trial_system_attributes" VALUES(18,19,'catcma_jax:generation','[6, 3]');
INSERT INTO "trial_system_attributes" VALUES(19,20,'catcma_jax:generation','[6, 3]');
INSERT INTO "trial_system_attributes" VALUES(20,21,'catcma_jax:generation','[6, 3]');
INSERT INTO "trial_system_attributes" VALUES(21,22,'catcma_jax:generation','[6, 3]');
INSERT INTO "trial_system_attributes" VALUES(22,23,'catcma_jax:generation','[6, 3]');
INSERT INTO "trial_system_attributes" VALUES(23,24,'catcma_jax:generation','[6, 3]');
INSERT INTO "trial_system_attributes" VALUES(24,25,'catcma_jax:generation','[6, 4]');
INSERT INTO "trial_system_attributes" VALUES(25,26,'catcma_jax:generation','[6, 4]');
INSERT INTO "trial_system_attributes" VALUES(26,27,'catcma_jax:generation','[6, 4]');
INSERT INTO "trial_system_attributes" VALUES(27,28,'catcma_jax:generation','[6, 4]');
INSERT INTO "trial_system_attributes" VALUES(28,29,'catcma_jax:generation','[6, 4]');
INSERT INTO "trial_system_attributes" VALUES(29,30,'catcma_jax:generation','[6, 4]');
INSERT INTO "trial_system_attributes" VALUES(30,31,'catcma_jax:generation','[6, 5]');
INSERT INTO "trial_system_attributes" VALUES(31,32,'catcma_jax:generation','[6, 5]');
INSERT INTO "trial_system_attributes" VALUES(32,33,'catcma_jax:generation','[6, 5]');
INSERT INTO "trial_system_attributes" VALUES(33,34,'catcma_jax:generation','[6, 5]');
INSERT INTO "trial_system_attributes" VALUES(34,35,'catcma_jax:generation','[6, 5]');
INSERT INTO "trial_system_attributes" VALUES(35,36,'catcma_jax:generation','[6, 5]');
INSERT INTO "trial_system_attributes" VALUES(36,37,'catcma_jax:generation','[6, 6]');
INSERT INTO "trial_system_attributes" VALUES(37,38,'catcma_jax:generation','[6, 6]');
INSERT INTO "trial_system_attributes" VALUES(38,39,'catcma_jax:generation','[6, 6]');
INSERT INTO "trial_system_attributes" VALUES(39,40,'catcma_jax:generation','[6, 6]');
CREATE TABLE trial_user_attributes (
	trial_user_attribute_id INTEGER NOT NULL, 
	trial_id INTEGER, 
	"key" VARCHAR(512), 
	value_json TEXT, 
	PRIMARY KEY (trial_user_attribute_id), 
	UNIQUE (trial_id, "key"), 
	FOREIGN KEY(trial_id) REFERENCES trials (trial_id)
);
CREATE TABLE trial_values (
	trial_value_id INTEGER NOT NULL, 
	trial_id INTEGER NOT NULL, 
	objective INTEGER NOT NULL, 
	value FLOAT, 
	value_type VARCHAR(7) NOT NULL, 
	PRIMARY KEY (trial_value_id), 
	UNIQUE (trial_id, objective), 
	FOREIGN KEY(trial_id) REFERENCES trials (trial_id)
);
INSERT INTO "trial_values" VALUES(1,1,0,5.91676965318798320225e+00,'FINITE');
INSERT INTO "trial_values" VALUES(2,2,0,2.65969576372716360874e+01,'FINITE');
INSERT INTO "trial_values" VALUES(3,3,0,2.9521092331289118249e+01,'FINITE');
INSERT INTO "trial_values" VALUES(4,4,0,3.5652359777831719612e+01,'FINITE');
INSERT INTO "trial_values" VALUES(5,5,0,1.74707526827369115092e+01,'FINITE');
INSERT INTO "trial_values" VALUES(6,6,0,2.17386841797474126289e+01,'FINITE');
INSERT INTO "trial_values" VALUES(7,7,0,1.66840239146169047046e+01,'FINITE');
INSERT INTO "trial_values" VALUES(8,8,0,2.76237763467420727181e+01,'FINITE');
INSERT INTO "trial_values" VALUES(9,9,0,9.66322058341802403447e+00,'FINITE');
INSERT INTO "trial_values" VALUES(10,10,0,2.09031656597964712309e+01,'FINITE');
INSERT INTO "trial_values" VALUES(11,11,0,2.18900204266287161662e+01,'FINITE');
INSERT INTO "trial_values" VALUES(12,12,0,2.26245751824924070652e+01,'FINITE');
INSERT INTO "trial_values" VALUES(13,13,0,1.42854660338679106956e+01,'FINITE');
INSERT INTO "trial_values" VALUES(14,14,0,1.0457650574410497057e+01,'FINITE');
INSERT INTO "trial_values" VALUES(15,15,0,7.48565018493769329666e+00,'FINITE');
INSERT INTO "trial_values" VALUES(16,16,0,1.46851445475108732807e+01,'FINITE');
INSERT INTO "trial_values" VALUES(17,17,0,5.70063015935610284401e+00,'FINITE');
INSERT INTO "trial_values" VALUES(18,18,0,1.96125585478980291043e+00,'FINITE');
INSERT INTO "trial_values" VALUES(19,19,0,5.58403587842340343172e-01,'FINITE');
INSERT INTO "trial_values" VALUES(20,20,0,1.27646922906257542784e+00,'FINITE');
INSERT INTO "trial_values" VALUES(21,21,0,6.21255209141003628126e-01,'FINITE');
INSERT INTO "trial_values" VALUES(22,22,0,1.70195687186040167659e+00,'FINITE');
INSERT INTO "trial_values" VALUES(23,23,0,6.11923490500082,'FINITE');
INSERT INTO "trial_values" VALUES(24,24,0,4.37001869326873926269e+00,'FINITE');
INSERT INTO "trial_values" VALUES(25,25,0,2.35826385938657479002e+00,'FINITE');
INSERT INTO "trial_values" VALUES(26,26,0,3.58263859386574901044e-01,'FINITE');
INSERT INTO "trial_values" VALUES(27,27,0,4.75654188949835965427e-01,'FINITE');
INSERT INTO "trial_values" VALUES(28,28,0,4.28804635220207286394e-01,'FINITE');
INSERT INTO "trial_values" VALUES(29,29,0,4.42532211451938550794e+00,'FINITE');
INSERT INTO "trial_values" VALUES(30,30,0,1.71298781001188649142e+00,'FINITE');
INSERT INTO "trial_values" VALUES(31,31,0,2.42484722180643874622e-01,'FINITE');
INSERT INTO "trial_values" VALUES(32,32,0,5.66127382595961181621e-01,'FINITE');
INSERT INTO "trial_values" VALUES(33,33,0,4.11976702768702907064e-01,'FINITE');
INSERT INTO "trial_values" VALUES(34,34,0,4.9538749550730643012e-01,'FINITE');
INSERT INTO "trial_values" VALUES(35,35,0,1.59319556672746820424e+00,'FINITE');
INSERT INTO "trial_values" VALUES(36,36,0,4.48461471367347375149e+00,'FINITE');
INSERT INTO "trial_values" VALUES(37,37,0,9.83987721490579780869e-01,'FINITE');
INSERT INTO "trial_values" VALUES(38,38,0,6.44310694497131186686e-01,'FINITE');
INSERT INTO "trial_values" VALUES(39,39,0,5.5293074803030073383e-01,'FINITE');
INSERT INTO "trial_values" VALUES(40,40,0,2.5647039797057946675e-01,'FINITE');
CREATE TABLE trials (
	trial_id INTEGER NOT NULL, 
	number INTEGER, 
	study_id INTEGER, 
	state VARCHAR(8) NOT NULL, 
	datetime_start DATETIME, 
	datetime_complete DATETIME, 
	PRIMARY KEY (trial_id), 
	FOREIGN KEY(study_id) REFERENCES studies (study_id)
);
INSERT INTO "trials" VALUES(1,0,1,'COMPLETE','2026-12-21 07:41:02.822810','2026-12-21 07:41:02.918442');
INSERT INTO "trials" VALUES(2,1,1,'COMPLETE','2026-12-21 07:41:02.933477','2026-12-21 07:41:03.019811');
INSERT INTO "trials" VALUES(3,2,1,'COMPLETE','2026-12-21 07:41:03.033906','2026-12-21 07:41:03.109385');
INSERT INTO "trials" VALUES(4,3,1,'COMPLETE','2026-12-21 07:41:03.123004','2026-12-21 07:41:03.186275');
INSERT INTO "trials" VALUES(5,4,1,'COMPLETE','2026-12-21 07:41:03.196152','2026-12-21 07:41:03.248508');
INSERT INTO "trials" VALUES(6,5,1,'COMPLETE','2026-12-21 07:41:03.259849','2026-12-21 07:41:03.316950');
INSERT INTO "trials" VALUES(7,6,1,'COMPLETE','2026-12-21 07:41:03.325391','2026-12-21 07:41:03.376882');
INSERT INTO "trials" VALUES(8,7,1,'COMPLETE','2026-12-21 07:41:03.390239','2026-12-21 07:41:03.442508');
INSERT INTO "trials" VALUES(9,8,1,'COMPLETE','2026-12-21 07:41:03.455532','2026-12-21 07:41:03.511624');
INSERT INTO "trials" VALUES(10,9,1,'COMPLETE','2026-12-21 07:41:03.522203','2026-12-21 07:41:03.565049');
INSERT INTO "trials" VALUES(11,10,1,'COMPLETE','2026-12-21 07:41:03.573721','2026-12-21 07:41:03.615849');
INSERT INTO "trials" VALUES(12,11,1,'COMPLETE','2026-12-21 07:41:03.623923','2026-12-21 07:41:03.665860');
INSERT INTO "trials" VALUES(13,12,1,'COMPLETE','2026-12-21 07:41:03.675558','2026-12-21 07:41:25.017521');
INSERT INTO "trials" VALUES(14,13,1,'COMPLETE','2026-12-21 07:41:25.036289','2026-12-21 07:41:25.202803');
INSERT INTO "trials" VALUES(15,14,1,'COMPLETE','2026-12-21 07:41:25.239157','2026-12-21 07:41:25.632701');
INSERT INTO "trials" VALUES(16,15,1,'COMPLETE','2026-12-21 07:41:25.691409','2026-12-21 07:41:26.103159');
INSERT INTO "trials" VALUES(17,16,1,'COMPLETE','2026-12-21 07:41:26.167129','2026-12-21 07:41:26.334941');
INSERT INTO "trials" VALUES(18,17,1,'COMPLETE','2026-12-21 07:41:26.341906','2026-12-21 07:41:26.427911');
INSERT INTO "trials" VALUES(19,18,1,'COMPLETE','2026-12-21 07:41:26.510637','2026-12-21 07:41:26.802530');
INSERT INTO "trials" VALUES(20,19,1,'COMPLETE','2026-12-21 07:41:26.823512','2026-12-21 07:41:27.042254');
INSERT INTO "trials" VALUES(21,20,1,'COMPLETE','2026-12-21 07:41:27.058105','2026-12-21 07:41:27.190711');
INSERT INTO "trials" VALUES(22,21,1,'COMPLETE','2026-12-21 07:41:27.217820','2026-12-21 07:41:27.278002');
INSERT INTO "trials" VALUES(23,22,1,'COMPLETE','2026-12-21 07:41:27.286729','2026-12-21 07:41:27.323929');
INSERT INTO "trials" VALUES(24,23,1,'COMPLETE','2026-12-21 07:41:27.335299','2026-12-21 07:41:27.504055');
INSERT INTO "trials" VALUES(25,24,1,'COMPLETE','2026-12-21 07:41:27.524536','2026-12-21 07:41:27.628684');
INSERT INTO "trials" VALUES(26,25,1,'COMPLETE','2026-12-21 07:41:27.638242','2026-12-21 07:41:27.696415');
INSERT INTO "trials" VALUES(27,26,1,'COMPLETE','2026-12-21 07:41:27.711368','2026-12-21 07:41:27.768750');
INSERT INTO "trials" VALUES(28,27,1,'COMPLETE','2026-12-21 07:41:27.779226','2026-12-21 07:41:27.830763');
INSERT INTO "trials" VALUES(29,28,1,'COMPLETE','2026-12-21 07:41:27.838669','2026-12-21 07:41:27.876472');
INSERT INTO "trials" VALUES(30,29,1,'COMPLETE','2026-12-21 07:41:27.886791','2026-12-21 07:41:27.931872');
INSERT INTO "trials" VALUES(31,30,1,'COMPLETE','2026-12-21 07:41:27.939896','2026-12-21 07:41:28.040195');
INSERT INTO "trials" VALUES(32,31,1,'COMPLETE','2026-12-21 07:41:28.053559','2026-12-21 07:41:28.104897');
INSERT INTO "trials" VALUES(33,32,1,'COMPLETE','2026-12-21 07:41:28.111527','2026-12-21 07:41:28.141364');
INSERT INTO "trials" VALUES(34,33,1,'COMPLETE','2026-12-21 07:41:28.147588','2026-12-21 07:41:28.180185');
INSERT INTO "trials" VALUES(35,34,1,'COMPLETE','2026-12-21 07:41:28.186512','2026-12-21 07:41:28.215577');
INSERT INTO "trials" VALUES(36,35,1,'COMPLETE','2026-12-21 07:41:28.221800','2026-12-21 07:41:28.249960');
INSERT INTO "trials" VALUES(37,36,1,'COMPLETE','2026-12-21 07:41:28.255993','2026-12-21 07:41:28.337129');
INSERT INTO "trials" VALUES(38,37,1,'COMPLETE','2026-12-21 07:41:28.355613','2026-12-21 07:41:28.430074');
INSERT INTO "trials" VALUES(39,38,1,'COMPLETE','2026-12-21 07:41:28.445270','2026-12-21 07:41:28.505867');
INSERT INTO "trials" VALUES(40,39,1,'COMPLETE','2026-12-21 07:41:28.518592','2026-12-21 07:41:28.587291');
CREATE TABLE version_info (
	version_info_id INTEGER NOT NULL, 
	schema_version INTEGER, 
	library_version VARCHAR(256), 
	PRIMARY KEY (version_info_id), 
	CHECK (version_info_id=1)
);
INSERT INTO "version_info" VALUES(1,12,'5.1.0');
CREATE UNIQUE INDEX ix_studies_study_name ON studies (study_name);
CREATE INDEX ix_trials_study_id ON trials (study_id);
COMMIT;
