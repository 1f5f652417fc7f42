<?php

// Saves a note for each POST, and answers with the count of notes and the worker's pid.

declare(strict_types=1);

const SQLITE_READONLY = 8;

$loader = new SQLite3(':memory:');
$loader->enableExceptions(true);
$loader->loadExtension('libwalrust.so');
$loader->querySingle("SELECT walrust_register('app.db', '')");
$loader->close();

$db = new PDO('sqlite:app.db');
$db->exec('CREATE TABLE IF NOT EXISTS notes(body TEXT)');
$outcome = 'read';
if ($_SERVER['REQUEST_METHOD'] === 'POST') {
    try {
        $db->exec("INSERT INTO notes VALUES ('note')");
        $outcome = 'saved';
    } catch (PDOException $error) {
        if ($error->errorInfo[1] !== SQLITE_READONLY) {
            throw $error;
        }
        $outcome = 'refused';
    }
}
echo $outcome, ' ', $db->query('SELECT count(*) FROM notes')->fetchColumn(), ' ', getmypid();
