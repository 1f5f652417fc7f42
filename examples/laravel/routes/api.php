<?php

declare(strict_types=1);

use Illuminate\Http\JsonResponse;
use Illuminate\Http\Request;
use Illuminate\Http\Response;
use Illuminate\Support\Facades\DB;
use Illuminate\Support\Facades\Route;

Route::get('notes', fn (): JsonResponse => new JsonResponse(DB::table('notes')->orderBy('id')->pluck('body')));

Route::post('notes', function (Request $request): Response {
    DB::table('notes')->insert(['body' => $request->input('body')]);
    return new Response(status: 201);
});
